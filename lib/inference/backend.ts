import fs from 'node:fs';
import path from 'node:path';
import { InputError } from '../common/errors.js';
import { readJson } from '../common/files.js';
import { CompiledModel } from '../compiler/compiled-model.js';
import { type Token, Tokenizer } from '../data/tokenizer.js';
import { Checkpoint, FILES } from '../formats/checkpoint.js';
import { locateModel } from '../hub/locate.js';
import { downloadModel, isHubId } from '../hub/snapshot.js';
import { Session } from '../interchange/onnx/runtime.js';
import { maxTokensOf } from '../models/encoders/config.js';
import { isTextConfig, loadTextModel } from '../models/encoders/load.js';
import type { TextInputs, TextModel } from '../models/encoders/text-model.js';
import { type Config, heritageOf } from '../nn/heritage.js';
import { stack } from '../tensor/create.js';
import type { Tensor } from '../tensor/tensor.js';

const BATCH_SIZE = 16;

type Run = (inputs: TextInputs) => Promise<Record<string, Tensor>>;

/** A text model that is ready to run: an export in ONNX Runtime, or a checkpoint, compiled. */
export class Backend {
  /** The length that the model was trained at. */
  readonly maxLength: number;

  private constructor(
    readonly config: Config,
    readonly tokenizer: Tokenizer,
    private readonly run: Run,
    readonly close: () => Promise<void> = () => Promise.resolve(),
  ) {
    this.maxLength = (config.max_seq_length as number | undefined) ?? maxTokensOf(config);
  }

  static async open(source: string): Promise<Backend> {
    const location = isHubId(source) ? await downloadModel(source) : locateModel(source);
    const file = location.endsWith('.onnx') ? location : path.join(location, 'model.onnx');
    const requireText = (config: Config): Config => {
      if (isTextConfig(config)) return config;
      throw new InputError(`${source} is no BERT, RoBERTa or DistilBERT, which are what a Pipeline runs.`);
    };
    if (!fs.existsSync(file)) {
      const checkpoint = new Checkpoint(location);
      requireText(checkpoint.config);
      const model = loadTextModel(checkpoint, undefined, {}).eval();
      const tokenizer = Tokenizer.fromFiles(heritageOf(model).files, source);
      const compiled = new CompiledModel<TextModel>(model);
      // Compiles now, so that no prediction holds up the main thread.
      await compiled.forwardAsync(tokenizer.pad([await tokenizer.encode('A first text.', { maxLength: 8 })]));
      return new Backend(model.config, tokenizer, (inputs) => compiled.forwardAsync(inputs));
    }
    const config = requireText(
      readJson(path.join(path.dirname(file), FILES.config), 'model config') as Config,
    );
    const [tokenizer, session] = [
      Tokenizer.fromPretrained(path.resolve(path.dirname(file))),
      await Session.open(file),
    ];
    const run: Run = (inputs) =>
      session.run(
        Object.fromEntries(Object.entries(inputs).filter(([name]) => session.inputNames.includes(name))),
      );
    return new Backend(config, tokenizer, run, () => session.close());
  }

  /** Each sequence's logits, or what `keep` makes of them. Sequences of like length share a batch. */
  async logits<Kept>(sequences: Token[][], keep: (logits: Tensor, index: number) => Kept): Promise<Kept[]> {
    const order = [...sequences.keys()].sort((a, b) => sequences[a].length - sequences[b].length);
    const results = new Array<Kept>(sequences.length);
    for (let start = 0; start < order.length; start += BATCH_SIZE) {
      const indices = order.slice(start, start + BATCH_SIZE);
      const outputs = await this.run(this.tokenizer.pad(indices.map((index) => sequences[index])));
      const logits = outputs.logits ?? stack([outputs.start_logits, outputs.end_logits], 2);
      indices.forEach((index, row) => (results[index] = keep(logits.select(0, row), index)));
    }
    return results;
  }
}
