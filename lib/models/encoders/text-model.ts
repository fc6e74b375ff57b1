import { InputError, memberOf } from '../../common/errors.js';
import { mapKeys } from '../../common/objects.js';
import { snakeCase } from '../../common/spelling.js';
import { type Abilities, ABILITIES } from '../../nn/abilities.js';
import { ModuleDict } from '../../nn/containers.js';
import { hasHooks } from '../../nn/hooks.js';
import { checkTextInputs } from '../../nn/inputs.js';
import { Module } from '../../nn/module.js';
import { splitName } from '../../nn/names.js';
import { provenanceOf } from '../../nn/provenance.js';
import { type Config, labelsOf } from '../../runtime/format/config.js';
import { SKIPS } from '../../runtime/format/skips.js';
import { taskOf, type TextTask } from '../../runtime/tasks/registry.js';
import { TASKS } from '../../tasks/registry.js';
import { namedOutputs, type TaskHead } from '../../tasks/task.js';
import { isAutocastingOnCpu } from '../../tensor/autocast.js';
import { onesLike, stack } from '../../tensor/create.js';
import { tidy } from '../../tensor/scope.js';
import { asTensor, Tensor } from '../../tensor/tensor.js';
import { type EncoderType, familyOf } from '../registry.js';
import { TokenLayout } from './attention.js';
import { type EncoderConfig, readEncoderConfig } from './config.js';
import { cascadeIn, FIRST_TIER, FirstTier, firstTierOf } from './first-tier.js';
import { firstToken, type HeadFunction } from './heads.js';
import { sentenceHead, VECTOR_HEAD_KEY, vectorHead } from './pooling.js';
import { maskWithout, skipsIn, withSkippedFilled } from './skipping.js';
import { encoderUnitGroups } from './unit-groups.js';

/** Integer tensors `[N, L]`, under Hugging Face's names. With labels, the output has a `loss`. */
export type TextInputs = {
  input_ids: Tensor;
  attention_mask?: Tensor;
  token_type_ids?: Tensor;
  labels?: Tensor;
  start_positions?: Tensor;
  end_positions?: Tensor;
};

/** `logits`; or `start_logits` and `end_logits`; or `last_hidden_state`, which an embedder follows with `sentence_embedding`. */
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
  /** The task that it has a head for. */
  readonly taskName: TextTask | undefined;
  /** The encoder's name in the model, such as `bert`. The type leaves out ALBERT's `albert` and T5's `encoder`. */
  readonly encoderName: Exclude<EncoderType, 'albert' | 'encoder'>;
  /** @internal The head. Layers go by name, so that a wrapper or a copy of the model finds its own. */
  readonly steps: (string | HeadFunction)[];
  private readonly className: string;
  private readonly maxTokens: number;
  /** Its last block can leave out all but the first token. */
  private readonly canEndEarly: boolean;
  private mayEndEarly: boolean = false;

  /** Takes the contents of a config.json, and starts from random weights. */
  constructor(config: Config) {
    super();
    const family = familyOf(config, 'encoder');
    const settings = readEncoderConfig(config, family);
    this.taskName = taskOf(config);
    this.encoderName = family.encoderName as TextModel['encoderName'];
    this.maxTokens = family.maxTokens(settings);
    const headTask =
      this.taskName && ((TASKS[this.taskName].head.sameAs ?? this.taskName) as TextTask | undefined);
    const readsVector = headTask === 'text-classification' && VECTOR_HEAD_KEY in config;
    this.replaceMember(
      this.encoderName,
      family.createEncoder(settings, readsVector ? 'feature-extraction' : headTask),
    );
    const usualHead = headTask === 'feature-extraction' ? sentenceHead : headTask && family.heads[headTask];
    const head = readsVector ? vectorHead : usualHead;
    if (this.taskName && !head) throw new InputError(`${family.title} has no head for ${this.taskName}.`);
    const steps = head?.(settings, labelsOf(config).length) ?? [];
    this.steps = steps.map((step) => (Array.isArray(step) ? this.attach(...step) : step));
    const usesDistances = family.usesDistances?.(settings) ?? false;
    this.canEndEarly = this.steps[0] === firstToken && !usesDistances;
    this.className = family.classPrefix + (taskHeadOf(this)?.classSuffix ?? 'Model');
    provenanceOf(this).config = { ...config, architectures: [this.className] };
    if (taskHeadOf(this)?.predictsVocabulary) {
      this.tieDecoder(`${this.encoderName}.${family.outerLayers.words}`, settings);
    }
    if (skipsIn(config) && (usesDistances || !taskHeadOf(this)?.isPerText)) {
      throw new InputError(
        `This model skips some tokens, so it cannot answer for each one. Start from the model that it was made of.`,
      );
    }
    const cascade = cascadeIn(config);
    if (cascade) {
      const tier = new FirstTier(new TextModel(cascade.config), cascade.rule, settings.vocab_size);
      this.replaceMember(FIRST_TIER.name, tier);
    }
  }

  /** The last layer may share the embedding's weight, and its parent has its bias too. */
  private tieDecoder(table: string, settings: EncoderConfig): void {
    const name = String(this.steps.at(-1));
    const [owner] = splitName(name);
    const decoder = this.getSubmodule(name);
    if (settings.tie_word_embeddings) {
      decoder.replaceMember('weight', memberOf(this.getSubmodule(table), 'weight'));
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
    return [this.className, ...super.classNames()];
  }

  /** @internal */
  override [ABILITIES](): Abilities {
    const family = familyOf(this.config, 'encoder');
    const { inputs, blocks, outerLayers } = family;
    const inside = (name: string): string => `${this.encoderName}.${name}`;
    return {
      allowEndingEarly: (isAllowed) => {
        this.mayEndEarly = isAllowed;
      },
      unitGroups: () => encoderUnitGroups(this, family, readEncoderConfig(this.config, family).head_width),
      tables: {
        words: inside(outerLayers.words),
        positions: outerLayers.positions && inside(outerLayers.positions),
      },
      maxTokens: this.maxTokens,
      textInputs: inputs,
      encoder: { task: this.taskName },
      blocks: `${this.encoderName}.${blocks}`,
      skipsPadding: taskHeadOf(this)?.isPerText,
      imitationLoss: taskHeadOf(this)?.imitationLoss,
    };
  }

  /** `taskName`, under a type that leaves out embedders and rerankers. */
  get task(): Exclude<TextTask, 'feature-extraction' | 'text-ranking'> | undefined {
    return this.taskName as TextModel['task'];
  }

  /** `encoderName`, under a type that has only three of the families. */
  get family(): 'bert' | 'distilbert' | 'roberta' {
    return this.encoderName as TextModel['family'];
  }

  /** What config.json will say. */
  get config(): Readonly<Config> {
    return provenanceOf(this).config ?? {};
  }

  get labels(): string[] {
    return labelsOf(this.config);
  }

  /** @internal The mask of the tokens that it reads. */
  readMaskOf(ids: Tensor, mask: Tensor): Tensor {
    const skips = skipsIn(this.config);
    return skips ? maskWithout(skips, ids, mask) : mask;
  }

  /** @internal Where its blocks have the tokens that it reads. */
  layoutFor(readMask: Tensor, needsFirstOnly: boolean = false): TokenLayout {
    // Skipping gives each batch another number of rows, and a CPU plans bfloat16 products anew for each.
    const rowStride = SKIPS.key in this.config && isAutocastingOnCpu() ? 32 : 1;
    return new TokenLayout(readMask, taskHeadOf(this)?.isPerText ?? false, needsFirstOnly, rowStride);
  }

  private headOn(states: Tensor, mask: Tensor): Tensor {
    let x = states;
    for (const step of this.steps) {
      x = typeof step === 'string' ? asTensor(this.getSubmodule(step).forward(x)) : step(x, mask);
    }
    return x;
  }

  /** @internal The encoder and the head alone. The runtime does the skipping of tokens, and a cascade, around them. */
  forwardWhole(ids: Tensor, mask: Tensor, typeIds: Tensor): Tensor {
    const states = this.getSubmodule(this.encoderName).forward(ids, typeIds, new TokenLayout(mask, false));
    return this.headOn(asTensor(states), mask);
  }

  forward(given: TextInputs): TextOutputs {
    if (given instanceof Tensor) return this.forward({ input_ids: given });
    checkTextInputs(this.classNames()[0], given, INPUT_NAMES);
    const inputs: Partial<TextInputs> = mapKeys(given, snakeCase);
    const { input_ids: ids, token_type_ids: typeIds, start_positions: starts, end_positions: ends } = inputs;
    if (!(ids instanceof Tensor) || ids.ndim !== 2) {
      throw new InputError('input_ids must be a tensor of shape [batch, tokens].');
    }
    if (ids.size(1) > this.maxTokens) {
      throw new InputError(
        `The model takes at most ${this.maxTokens} tokens, but got ${ids.size(1)}. Truncate the text.`,
      );
    }
    return tidy(() => {
      const head = taskHeadOf(this);
      const mask = inputs.attention_mask ?? onesLike(ids);
      const readMask = this.readMaskOf(ids, mask);
      // Hooks and observers must see every token.
      const needsFirstOnly =
        this.canEndEarly && (this.mayEndEarly || (this.training && !this.modules().some(hasHooks)));
      const layout = this.layoutFor(readMask, needsFirstOnly);
      const states = asTensor(this.getSubmodule(this.encoderName).forward(ids, typeIds, layout));
      if (!head) return { last_hidden_state: states };
      let x = this.headOn(states, readMask);
      // Training changes the larger model alone.
      if (!this.training) x = firstTierOf(this)?.forward(ids, typeIds, mask, x) ?? x;
      const filled = readMask === mask || !head.givesStates ? states : withSkippedFilled(states, readMask);
      // Padding's states are zeros, whether or not they were computed.
      const ofTokens = head.givesStates && {
        last_hidden_state: filled.mul(mask.ne(0).unsqueeze(2).to(states.dtype)),
      };
      const outputs = { ...ofTokens, ...namedOutputs(head, x) };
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

function taskHeadOf({ taskName: task }: TextModel): TaskHead | undefined {
  return task && TASKS[task].head;
}
