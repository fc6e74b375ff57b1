// Which of its hidden features a narrowed encoder still has. They go in runs, so that a coded table keeps its codes.
import { range } from '../../common/numbers.js';
import type { Module } from '../../nn/module.js';
import { provenanceOf } from '../../nn/provenance.js';
import { tensor } from '../../tensor/create.js';
import type { Tensor } from '../../tensor/tensor.js';

/** The config's key that lists them, and how many features a run has. */
export const HIDDEN_RUNS = { key: 'sparsetorch_hidden_runs', length: 8 } as const;

/** Numbered as before any narrowing. Nothing for a model that has all. */
export function keptRunsOf(model: Module): number[] | undefined {
  return provenanceOf(model).config?.[HIDDEN_RUNS.key] as number[] | undefined;
}

/** The features of these runs. */
export function featuresIn(runs: readonly number[]): Tensor {
  const { length } = HIDDEN_RUNS;
  return tensor(
    runs.flatMap((run) => range(length).map((at) => run * length + at)),
    { dtype: 'int64' },
  );
}

/** Where a student's features are among those of the model that it was made of. Nothing if it has all. */
export function keptFeaturesOf(student: Module, source: Module): Tensor | undefined {
  const own = keptRunsOf(student);
  const theirs = keptRunsOf(source);
  return own && featuresIn(own.map((run) => theirs?.indexOf(run) ?? run));
}
