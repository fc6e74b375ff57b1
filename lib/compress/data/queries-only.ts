// `--only queries`: the original makes the index, and its student embeds only queries.
import { InputError } from '../../common/errors.js';
import { predictorFor, type TextSet, type TextSetting } from '../../evaluate/text-set.js';
import type { Example } from '../../evaluation/grader.js';
import type { Inputs } from '../../nn/inputs.js';
import type { Module } from '../../nn/module.js';
import { provenanceOf } from '../../nn/provenance.js';
import type { TextTask } from '../../runtime/tasks/registry.js';
import { SENTENCE_KEY, sentenceSettingsIn } from '../../runtime/tasks/sentence-settings.js';
import { neighbourLoss } from '../../tasks/feature-extraction/neighbour-loss.js';
import { type PassageEmbedder, remembering } from '../../tasks/feature-extraction/query-evaluation.js';
import { isPassage } from '../../tasks/feature-extraction/search-evaluation.js';
import type { Embedded } from '../../tasks/feature-extraction/vectors.js';
import type { Passage } from '../../tasks/search/made-queries.js';
import type { Settings } from '../options.js';
import { type Served, whileServed } from '../served.js';
import type { Workload } from './workload.js';

/** The passages whose order a student learns to keep: how many, and the share of the time for embedding them. */
const NEIGHBOURS = { most: 2000, share: 0.04 };
const PASSAGES_AT_ONCE = 32;

/** Says in the config what the model is for, so that every student's file does. Refuses any model but an embedder. */
export function markForQueries(
  model: Module,
  task: TextTask | undefined,
  { use = 'search' }: Settings,
): void {
  if (task !== 'feature-extraction' || use !== 'search') {
    throw new InputError('--only queries is for an embedder that is used for search. Leave it out.');
  }
  const provenance = provenanceOf(model);
  const settings = sentenceSettingsIn(provenance.config ?? {});
  const defaultPrompt = 'query' in settings.prompts ? 'query' : null;
  provenance.config = {
    ...provenance.config,
    [SENTENCE_KEY]: { ...settings, defaultPrompt, onlyFor: 'queries' },
  };
}

/** The original's vectors of passages. Each is made once. */
export class OriginalIndex {
  /** Without it, the original is loaded for the call. */
  private served: Served | undefined;

  readonly vectorsOf: PassageEmbedder = remembering((passages) => {
    const { task, evaluation, runnerOf } = this.setting;
    const embedWith = (served: Served): Promise<Embedded[]> =>
      predictorFor(task, evaluation)(runnerOf(served), passages) as Promise<Embedded[]>;
    return this.served ? embedWith(this.served) : whileServed(this.model, this.sample, true, embedWith);
  });

  constructor(
    private readonly model: Module,
    private readonly sample: Inputs,
    private readonly setting: TextSetting<Served>,
  ) {}

  /** Embeds passages until the signal fires, or so many seconds have passed. Gives the vectors that it has made. */
  private async embedWithin(
    passages: Passage[],
    seconds: number,
    signal: AbortSignal | undefined,
  ): Promise<Embedded[]> {
    const end = performance.now() + 1000 * seconds;
    const vectors: Embedded[] = [];
    do {
      vectors.push(
        ...(await this.vectorsOf(passages.slice(vectors.length, vectors.length + PASSAGES_AT_ONCE))),
      );
    } while (vectors.length < passages.length && performance.now() < end && !signal?.aborted);
    return vectors;
  }

  /** Embeds the passages that these sets search, and gives a loss on some of those that are trained on. */
  prepare(
    sets: TextSet<Served>[],
    training: { examples: Example[]; corpus: string[] },
    { seconds, signal }: Settings,
  ): Promise<Workload['imitationLoss']> {
    const own = training.examples.flatMap(({ inputs }) => inputs.filter(isPassage));
    const trained = own.length > 0 ? own : training.corpus.filter(Boolean).map((document) => ({ document }));
    const searched = sets.flatMap(({ inputs }) => inputs.flat().filter(isPassage));
    return whileServed(this.model, this.sample, true, async (served) => {
      this.served = served;
      await this.embedWithin(searched, Infinity, signal);
      const neighbours = await this.embedWithin(
        trained.slice(0, NEIGHBOURS.most),
        NEIGHBOURS.share * seconds,
        signal,
      );
      this.served = undefined;
      return neighbourLoss(neighbours);
    });
  }
}
