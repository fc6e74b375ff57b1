// `--only queries`: the original makes the index, and its student embeds only queries.
import { InputError } from '../../common/errors.js';
import { predictorFor, type TextSet, type TextSetting } from '../../evaluate/text-set.js';
import type { Inputs } from '../../nn/inputs.js';
import type { Module } from '../../nn/module.js';
import { provenanceOf } from '../../nn/provenance.js';
import type { TextTask } from '../../runtime/tasks/registry.js';
import { SENTENCE_KEY, sentenceSettingsIn } from '../../runtime/tasks/sentence-settings.js';
import { type PassageEmbedder, remembering } from '../../tasks/feature-extraction/query-evaluation.js';
import { isPassage } from '../../tasks/feature-extraction/search-evaluation.js';
import type { Embedded } from '../../tasks/feature-extraction/vectors.js';
import type { Settings } from '../options.js';
import { type Served, whileServed } from '../served.js';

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

  /** Embeds the passages that these sets search. After a stop, the rest wait until they are needed. */
  prepare(sets: TextSet<Served>[], signal: AbortSignal | undefined): Promise<void> {
    const passages = sets.flatMap(({ inputs }) => inputs.flat().filter(isPassage));
    return whileServed(this.model, this.sample, true, async (served) => {
      this.served = served;
      for (let start = 0; start < passages.length && !signal?.aborted; start += PASSAGES_AT_ONCE) {
        await this.vectorsOf(passages.slice(start, start + PASSAGES_AT_ONCE));
      }
      this.served = undefined;
    });
  }
}
