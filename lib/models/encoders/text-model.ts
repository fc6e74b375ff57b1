import { InputError } from '../../common/errors.js';
import { checkOptions, mapKeys } from '../../common/objects.js';
import { snakeCase } from '../../common/spelling.js';
import { ModuleDict } from '../../nn/containers.js';
import { type Config, heritageOf } from '../../nn/heritage.js';
import { hasHooks } from '../../nn/hooks.js';
import type { Linear } from '../../nn/linear.js';
import { binaryCrossEntropyWithLogits, crossEntropy, mseLoss } from '../../nn/loss-functions.js';
import { Module } from '../../nn/module.js';
import { splitName } from '../../nn/names.js';
import { onesLike, stack } from '../../tensor/create.js';
import { isFloat } from '../../tensor/dtype.js';
import { tidy } from '../../tensor/scope.js';
import { Tensor } from '../../tensor/tensor.js';
import { TokenLayout } from './attention.js';
import { BertModel } from './bert.js';
import { CLASS_SUFFIXES, labelsOf, readEncoderConfig, taskOf, type TextTask } from './config.js';
import { DistilBertModel } from './distilbert.js';
import { headSteps } from './heads.js';
import type { Encoder } from './parts.js';

/** Integer tensors `[N, L]`, under Hugging Face's names. With labels, the output has a `loss`. */
export type TextInputs = {
  input_ids: Tensor;
  attention_mask?: Tensor;
  token_type_ids?: Tensor;
  labels?: Tensor;
  start_positions?: Tensor;
  end_positions?: Tensor;
};

/** `logits`; or `start_logits` and `end_logits`; or, with no head, `last_hidden_state`. */
export type TextOutputs = Record<string, Tensor>;

const INPUT_NAMES = [
  'input_ids',
  'attention_mask',
  'token_type_ids',
  'labels',
  'start_positions',
  'end_positions',
];
const CLASS_PREFIXES = { bert: 'Bert', roberta: 'Roberta', distilbert: 'DistilBert' };

/** BERT, RoBERTa or DistilBERT with the head that its config's `architectures` names, if any. */
export class TextModel extends Module {
  readonly task: TextTask | undefined;
  /** The encoder's name in the model, such as `bert`. */
  readonly family: keyof typeof CLASS_PREFIXES;
  /** Layers go by name, so that a wrapper or a copy of the model finds its own. */
  private readonly steps: (string | ((x: Tensor) => Tensor))[];

  /** Takes the contents of a config.json, and starts from random weights. */
  constructor(config: Config) {
    super();
    const settings = readEncoderConfig(config);
    [this.task, this.family] = [taskOf(config), settings.model_type];
    const hasPooler = this.family === 'bert' && (this.task === 'text-classification' || !this.task);
    const encoder =
      this.family === 'distilbert' ? new DistilBertModel(settings) : new BertModel(settings, hasPooler);
    this.replaceMember(this.family, encoder);
    const steps = this.task ? headSteps(this.task, settings, labelsOf(config).length) : [];
    this.steps = steps.map((step) => (Array.isArray(step) ? this.attach(...step) : step));
    heritageOf(this).config = { ...config, architectures: [this.classNames()[0]] };

    if (this.task !== 'masked-language-modeling') return;
    const decoderName = this.steps.at(-1) as string;
    const [decoder, [owner]] = [this.getSubmodule(decoderName) as Linear, splitName(decoderName)];
    if (settings.tie_word_embeddings) decoder.weight = encoder.embeddings.word_embeddings.weight;
    if (owner) this.getSubmodule(owner).replaceMember('bias', decoder.bias);
  }

  /** Adds a module under a dotted name, with any groups on the way to it. */
  private attach(name: string, module: Module): string {
    const [parentName, key] = splitName(name);
    if (!this.namedModules().some(([other]) => other === parentName))
      this.attach(parentName, new ModuleDict());
    const parent = this.getSubmodule(parentName);
    if (parent instanceof ModuleDict) parent.set(key, module);
    else parent.replaceMember(key, module);
    return name;
  }

  override classNames(): string[] {
    return [
      CLASS_PREFIXES[this.family] + (this.task ? CLASS_SUFFIXES[this.task] : 'Model'),
      ...super.classNames(),
    ];
  }

  /** What config.json will say. */
  get config(): Readonly<Config> {
    return heritageOf(this).config ?? {};
  }

  get labels(): string[] {
    return labelsOf(this.config);
  }

  forward(given: TextInputs): TextOutputs {
    if (given instanceof Tensor) return this.forward({ input_ids: given });
    const inputs = mapKeys(given, snakeCase) as TextInputs;
    checkOptions(this.classNames()[0], inputs, INPUT_NAMES);
    const { input_ids: ids, token_type_ids: typeIds, start_positions: starts, end_positions: ends } = inputs;
    if (!(ids instanceof Tensor) || ids.ndim !== 2)
      throw new InputError('input_ids must be a tensor of shape [batch, tokens].');
    return tidy(() => {
      const classifies = this.task === 'text-classification';
      // Hooks and observers must see every token.
      const needsFirstOnly = classifies && this.training && !this.modules().some(hasHooks);
      const layout = new TokenLayout(inputs.attention_mask ?? onesLike(ids), classifies, needsFirstOnly);
      const hidden = (this.getSubmodule(this.family) as Encoder).forward(ids, typeIds, layout);
      if (!this.task) return { last_hidden_state: hidden };
      const logits = this.steps.reduce(
        (x: Tensor, step) =>
          typeof step === 'string' ? (this.getSubmodule(step).forward(x) as Tensor) : step(x),
        hidden,
      );
      const outputs: TextOutputs =
        this.task === 'question-answering'
          ? { start_logits: logits.select(2, 0), end_logits: logits.select(2, 1) }
          : { logits };
      const labels = starts && ends ? stack([starts, ends], 1) : inputs.labels;
      return labels ? { loss: this.loss(outputs, labels), ...outputs } : outputs;
    });
  }

  /** The task's usual loss. For questions, `labels` is `[N, 2]`: each answer's first and last token. */
  loss({ logits, start_logits, end_logits }: TextOutputs, labels: Tensor): Tensor {
    if (this.task === 'question-answering')
      return crossEntropy(start_logits, labels.select(1, 0))
        .add(crossEntropy(end_logits, labels.select(1, 1)))
        .div(2);
    if (this.task !== 'text-classification') return crossEntropy(logits.flatten(0, 1), labels.flatten());
    if (logits.size(1) === 1 || this.config.problem_type === 'regression')
      return mseLoss(logits, labels.reshape(logits.shape).to(logits.dtype));
    return isFloat(labels.dtype) || labels.ndim === 2
      ? binaryCrossEntropyWithLogits(logits, labels.to(logits.dtype))
      : crossEntropy(logits, labels);
  }
}
