import { InputError } from '../../common/errors.js';
import { mapKeys } from '../../common/objects.js';
import { snakeCase } from '../../common/spelling.js';
import { ABILITIES, type Abilities } from '../../nn/abilities.js';
import { labelsOf } from '../../nn/class-names.js';
import { ModuleDict } from '../../nn/containers.js';
import { type Config, heritageOf } from '../../nn/heritage.js';
import { hasHooks } from '../../nn/hooks.js';
import { checkTextInputs } from '../../nn/inputs.js';
import { Module } from '../../nn/module.js';
import { splitName } from '../../nn/names.js';
import { taskOf, TASKS, type TextTask } from '../../tasks/registry.js';
import { namedOutputs, type TaskHead } from '../../tasks/task.js';
import { onesLike, stack } from '../../tensor/create.js';
import { tidy } from '../../tensor/scope.js';
import { asTensor, Tensor } from '../../tensor/tensor.js';
import { type EncoderType, familyOf, maxTokensOf } from '../registry.js';
import { TokenLayout } from './attention.js';
import { type EncoderConfig, readEncoderConfig } from './config.js';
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

/** An encoder, such as BERT, with the head that its config's `architectures` names, if any. */
export class TextModel extends Module {
  readonly task: TextTask | undefined;
  /** The encoder's name in the model, such as `bert`. */
  readonly family: EncoderType;
  /** @internal The head. Layers go by name, so that a wrapper or a copy of the model finds its own. */
  readonly steps: (string | ((x: Tensor) => Tensor))[];

  /** Takes the contents of a config.json, and starts from random weights. */
  constructor(config: Config) {
    super();
    const family = familyOf(config, 'encoder');
    const settings = readEncoderConfig(config, family.configKeys);
    this.task = taskOf(config);
    this.family = family.modelType;
    const encoder = family.createEncoder(settings, this.task);
    this.replaceMember(this.family, encoder);
    const head = this.task && family.heads[this.task];
    if (this.task && !head) throw new InputError(`${family.title} has no head for ${this.task}.`);
    const steps = head?.(settings, labelsOf(config).length) ?? [];
    this.steps = steps.map((step) => (Array.isArray(step) ? this.attach(...step) : step));
    heritageOf(this).config = { ...config, architectures: [this.classNames()[0]] };
    if (taskHeadOf(this)?.predictsVocabulary) this.tieDecoder(encoder, settings);
  }

  /** The last layer may share the embedding's weight, and its parent has its bias too. */
  private tieDecoder(encoder: Encoder, settings: EncoderConfig): void {
    const name = String(this.steps.at(-1));
    const [owner] = splitName(name);
    const decoder = this.getSubmodule(name);
    if (settings.tie_word_embeddings) {
      decoder.replaceMember('weight', encoder.embeddings.word_embeddings.weight);
    }
    if (owner) this.getSubmodule(owner).replaceMember('bias', Reflect.get(decoder, 'bias'));
  }

  /** Adds a module under a dotted name, with any groups on the way to it. */
  private attach(name: string, module: Module): string {
    const [parentName, key] = splitName(name);
    if (!this.namedModules().some(([other]) => other === parentName)) {
      this.attach(parentName, new ModuleDict());
    }
    const parent = this.getSubmodule(parentName);
    if (parent instanceof ModuleDict) parent.set(key, module);
    else parent.replaceMember(key, module);
    return name;
  }

  override classNames(): string[] {
    const { classPrefix } = familyOf({ model_type: this.family }, 'encoder');
    return [classPrefix + (taskHeadOf(this)?.classSuffix ?? 'Model'), ...super.classNames()];
  }

  /** @internal */
  override [ABILITIES](): Abilities {
    const { inputs, blocks } = familyOf(this.config, 'encoder');
    return {
      maxTokens: maxTokensOf(this.config),
      textInputs: inputs,
      encoder: { task: this.task },
      blocks: `${this.family}.${blocks}`,
      skipsPadding: taskHeadOf(this)?.readsFirstToken,
    };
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
    checkTextInputs(this.classNames()[0], given, INPUT_NAMES);
    const inputs: Partial<TextInputs> = mapKeys(given, snakeCase);
    const { input_ids: ids, token_type_ids: typeIds, start_positions: starts, end_positions: ends } = inputs;
    if (!(ids instanceof Tensor) || ids.ndim !== 2) {
      throw new InputError('input_ids must be a tensor of shape [batch, tokens].');
    }
    return tidy(() => {
      const head = taskHeadOf(this);
      const dropsPadding = head?.readsFirstToken ?? false;
      // Hooks and observers must see every token.
      const needsFirstOnly = dropsPadding && this.training && !this.modules().some(hasHooks);
      const layout = new TokenLayout(inputs.attention_mask ?? onesLike(ids), dropsPadding, needsFirstOnly);
      let x = asTensor(this.getSubmodule(this.family).forward(ids, typeIds, layout));
      if (!head) return { last_hidden_state: x };
      for (const step of this.steps) {
        x = typeof step === 'string' ? asTensor(this.getSubmodule(step).forward(x)) : step(x);
      }
      const outputs = namedOutputs(head, x);
      const labels = starts && ends ? stack([starts, ends], 1) : inputs.labels;
      return labels ? { loss: this.loss(outputs, labels), ...outputs } : outputs;
    });
  }

  /** The task's usual loss. For questions, `labels` is `[N, 2]`: each answer's first and last token. */
  loss(outputs: TextOutputs, labels: Tensor): Tensor {
    const head = taskHeadOf(this);
    if (!head) throw new InputError('The model has no head, and so no loss. Load it with a task.');
    return head.loss(outputs, labels, this.config);
  }
}

function taskHeadOf({ task }: TextModel): TaskHead | undefined {
  return task && TASKS[task].head;
}
