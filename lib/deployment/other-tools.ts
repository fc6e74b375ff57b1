// transformers.js and sentence-transformers open only the families that they know, even where they then just run ONNX.
import { importedModelType } from '../models/encoders/imported.js';
import type { Provenance } from '../nn/provenance.js';
import type { Config } from '../runtime/format/config.js';

type Files = Provenance['files'];

interface TokenizerFile {
  added_tokens?: { content: string }[];
}

const TOKENIZER_CONFIG = 'tokenizer_config.json';

/** Those tools need the token that pads a batch, which a bare tokenizer.json does not name. */
function withTokenizerConfig(files: Files, config: Config): Files {
  if (TOKENIZER_CONFIG in files || !('tokenizer.json' in files)) return files;
  const { added_tokens: added = [] } = JSON.parse(
    Buffer.from(files['tokenizer.json']).toString(),
  ) as TokenizerFile;
  const padding = added.find(({ content }) => /pad/i.test(content)) ?? added.at(0);
  const settings = {
    tokenizer_class: 'PreTrainedTokenizerFast',
    model_max_length: config.max_seq_length ?? config.max_position_embeddings,
    pad_token: padding?.content,
  };
  return { ...files, [TOKENIZER_CONFIG]: JSON.stringify(settings) };
}

/** What goes beside the runtime's file. An imported encoder is called BERT there, since it has the same inputs and outputs. */
export function forOtherTools(config: Config, files: Files): { config: Config; files: Files } {
  if (![false, true].some((normsFirst) => config.model_type === importedModelType(normsFirst))) {
    return { config, files };
  }
  const { structure: _structure, architectures, ...others } = config;
  const classes = (architectures as string[]).map((name) => name.replace(/^Imported/, 'Bert'));
  return {
    config: { ...others, model_type: 'bert', architectures: classes },
    files: withTokenizerConfig(files, config),
  };
}
