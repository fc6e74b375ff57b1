// What a checkpoint holds so that a run can go on, and the recipe that it is saved with.
import { InputError, messageOf, warn } from '../common/errors.js';
import { Checkpoint } from '../formats/checkpoint.js';
import type { Module } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';
import type { Optimizer, OptimizerStateDict } from '../optim/optimizer.js';
import { ScheduledModifierManager } from '../schedule/manager.js';
import type { ManagerState } from '../schedule/run.js';
import type { Tensor } from '../tensor/tensor.js';
import { OutputFolder } from './output-folder.js';

/** All of a run but its weights. */
export interface TrainingState {
  recipe: string;
  /** The stages that the model had before this run. */
  earlierRecipe: string | null;
  epochs: number;
  seed: number;
  batching: string;
  loss: number | null;
  manager: ManagerState;
  optimizer: OptimizerStateDict;
  rng: Tensor;
}

/** Loads a run's weights and optimizer state, if it had this batching and, where one is given, this recipe. */
export function restoreRun(
  source: string,
  model: Module,
  optimizer: Optimizer,
  expected: { batching: string; recipe?: string },
): TrainingState {
  const checkpoint = new Checkpoint(new OutputFolder(source).latestCheckpoint ?? source);
  const state = checkpoint.trainingState() as TrainingState;
  const differs = (what: string): InputError =>
    new InputError(`Cannot resume ${checkpoint.folder}: ${what}.`);
  if (state.batching !== expected.batching) {
    throw differs(`it trained on ${state.batching}, not ${expected.batching}`);
  }
  // Through the writer of today, whose layout may differ from the one that saved it.
  if (
    expected.recipe !== undefined &&
    expected.recipe !== state.recipe &&
    expected.recipe !== ScheduledModifierManager.fromYaml(state.recipe).toYaml()
  ) {
    throw differs('it ran another recipe. Pass the same one or none; or start a new run from its weights');
  }
  const before = model.parameters();
  checkpoint.loadInto(model);
  const after = new Set(model.parameters());
  optimizer.forget(before.filter((parameter) => !after.has(parameter)));
  optimizer.loadStateDict(state.optimizer);
  return state;
}

/** Another tool's recipe may hold what we cannot read, which must not stop a save an epoch later. */
export function readableRecipeOf(model: Module): string | null {
  const provenance = provenanceOf(model);
  try {
    return provenance.recipe === undefined
      ? null
      : ScheduledModifierManager.fromYaml(provenance.recipe).toYaml();
  } catch (error) {
    warn(
      `the checkpoint's own recipe is kept as earlier_recipe.yaml, because it cannot be read: ${messageOf(error)}`,
    );
    provenance.files['earlier_recipe.yaml'] = provenance.recipe ?? '';
    return null;
  }
}

/** The model's earlier stages and this run's, as one recipe. */
export function wholeRecipe(earlier: string | null, manager: ScheduledModifierManager): string | undefined {
  if (manager.modifiers.length === 0) return earlier ?? undefined;
  return (
    earlier === null
      ? manager
      : ScheduledModifierManager.composeStaged(ScheduledModifierManager.fromYaml(earlier), manager)
  ).toYaml();
}
