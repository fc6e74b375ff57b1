// The keys of sentence_bert_config.json. Each is applied, has no effect, or is refused.
import fs from 'node:fs';
import path from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { InputError, memberOf, printable } from '../../common/errors.js';
import { readJsonObject } from '../../common/files.js';
import type { Json } from '../../common/objects.js';

/** Those that are applied where the folder is read, and those that change no result. */
const HARMLESS = ['max_seq_length', 'do_lower_case', 'unpad_inputs', 'backend'];

/** What the encoder's output is called in transformers, and among the modules. */
const OUTPUTS = {
  'feature-extraction': ['last_hidden_state', 'token_embeddings'],
  'sequence-classification': ['logits', 'scores'],
};

/** Refuses a key that asks sentence-transformers for anything but its usual way with this task. */
export function checkEncoderSettings(folder: string, task: keyof typeof OUTPUTS): void {
  const file = path.join(folder, 'sentence_bert_config.json');
  const [ofMethod, ofModule] = OUTPUTS[task];
  const isUsual = (key: string, value: Json): boolean => {
    if (HARMLESS.includes(key) || value === null || isDeepStrictEqual(value, {})) return true;
    if (key !== 'modality_config') {
      return (
        value ===
        memberOf({ transformer_task: task, module_output_name: ofModule, method_output_name: ofMethod }, key)
      );
    }
    // Texts go through a chat template wherever there is an entry for messages.
    return isDeepStrictEqual(value, { text: { method: 'forward', method_output_name: ofMethod } });
  };
  const stated = fs.existsSync(file) ? readJsonObject(file, 'sentence-transformers file') : {};
  const unusual = Object.entries(stated).find(([key, value]) => !isUsual(key, value));
  if (!unusual) return;
  throw new InputError(
    `In ${file}, '${printable(unusual[0])}' is ${printable(JSON.stringify(unusual[1]).slice(0, 120))}, which is not supported. Remove that key to go on; the results may then differ from sentence-transformers'.`,
  );
}
