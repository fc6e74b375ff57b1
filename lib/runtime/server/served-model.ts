// One Pipeline, as the routes and the adapters ask it.
import type { Config } from '../format/config.js';
import type { ImageClassification } from '../images/image-pipeline.js';
import { type Adjustments, type ImageInternals, internalsOf, type TextInternals } from '../internals.js';
import { InputError, memberOf } from '../support/errors.js';
import type { TaskInput, TaskOutput, TextTask } from '../tasks/registry.js';
import { sigmoid } from '../tasks/scores.js';
import type { Ranked } from '../tasks/text-ranking.js';
import type { EncodeOptions, TextTokenizer } from '../tokenizer/token.js';
import { type Asking, noteCut, type Work } from './asking.js';
import { embedIds } from './token-ids.js';

/** What a model can be for. */
export type Task = TextTask | 'image-classification';

/** With these, every head gives its logits as they are. */
const LOGITS: Config = { problem_type: 'regression', sentence_transformers: { activation_fn: 'Identity' } };

function keepingEnds(tokenizer: TextTokenizer): TextTokenizer {
  const encode = (text: string, options?: EncodeOptions): ReturnType<TextTokenizer['encode']> =>
    tokenizer.encode(text, { ...options, keepsEnd: true });
  return Object.create(tokenizer, { encode: { value: encode } }) as TextTokenizer;
}

/** A Pipeline with its name. */
export class ServedModel {
  readonly task: Task;
  readonly internals: TextInternals | ImageInternals;
  private logitsConfig: Config | undefined;

  /** `what` starts the message if this is no Pipeline. */
  constructor(
    readonly name: string,
    pipeline: unknown,
    what: string,
  ) {
    this.internals = internalsOf(what, pipeline);
    this.task = memberOf(pipeline, 'task') as Task;
  }

  /** Absent for a model of images. */
  get runner(): TextInternals['runner'] | undefined {
    return 'runner' in this.internals ? this.internals.runner : undefined;
  }

  /** A scorer of pairs both ranks and classifies. */
  serves(task: Task): boolean {
    const scoresPairs = ['text-classification', 'text-ranking'];
    return (
      task === this.task ||
      (this.runner?.width === 1 && [task, this.task].every((own) => scoresPairs.includes(own)))
    );
  }

  ask<Name extends TextTask>(
    task: Name,
    inputs: readonly TaskInput<Name>[],
    work: Work,
    { cuts, keepsEnd, givesLogits, ...options }: Asking = {},
  ): Promise<TaskOutput<Name>[]> {
    const internals = this.internals as TextInternals;
    const { config, tokenizer } = internals.runner;
    const adjustments: Adjustments = {
      config: givesLogits ? this.configForLogits(config) : config,
      tokenizer: keepsEnd ? keepingEnds(tokenizer) : tokenizer,
      onTokens: (count) => {
        work.tokens += count;
      },
      onCut: (_, kept) => noteCut(kept, work, { cuts }),
    };
    return internals.predict(task, inputs, { ...options, signal: work.signal }, adjustments) as Promise<
      TaskOutput<Name>[]
    >;
  }

  private configForLogits(own: Config): Config {
    this.logitsConfig ??= { ...own, ...LOGITS };
    return this.logitsConfig;
  }

  /** Best first. Whatever the model's own scale is, a score lies between 0 and 1 unless it is a logit. */
  async rank(query: string, documents: string[], work: Work, asking: Asking): Promise<Ranked[]> {
    const [ranked] = await this.ask('text-ranking', [{ query, documents }], work, {
      ...asking,
      givesLogits: true,
    });
    return asking.givesLogits ? ranked : ranked.map(({ index, score }) => ({ index, score: sigmoid(score) }));
  }

  /** Each input is a text, or the ids of its tokens. */
  async embed(inputs: (string | number[])[], work: Work, asking: Asking): Promise<Float32Array[]> {
    const { width = Infinity } = (this.internals as TextInternals).runner;
    if ((asking.truncateDim ?? 0) > width) {
      throw new InputError(`'dimensions' can be ${width} at most for this model.`);
    }
    const texts = inputs.filter((input) => typeof input === 'string');
    const lists = inputs.filter((input) => typeof input !== 'string');
    if (lists.length === 0) return this.ask('feature-extraction', texts, work, asking);
    const ofLists = (await embedIds(this.internals as TextInternals, lists, work, asking)).reverse();
    const ofTexts = (await this.ask('feature-extraction', texts, work, asking)).reverse();
    return inputs.map((input) => (typeof input === 'string' ? ofTexts : ofLists).pop() as Float32Array);
  }

  classifyImage(
    bytes: Uint8Array,
    topK: number,
    mostPixels: number,
    { signal }: Work,
  ): Promise<ImageClassification> {
    return (this.internals as ImageInternals).classify(bytes, topK, mostPixels, signal);
  }
}
