// A candidate's moves as a recipe, which gives the original the same shapes and trains it for as long.
import { abilitiesOf } from '../../nn/abilities.js';
import { provenanceOf } from '../../nn/provenance.js';
import { writeRecipe } from '../../recipe/write.js';
import { labelsOf } from '../../runtime/format/config.js';
import { TEMPERATURE } from '../../tasks/distillation.js';
import type { Move } from '../candidate.js';
import type { Workload } from '../data/workload.js';
import { STATE_GAIN } from '../distiller.js';
import { matchedBlocks } from '../teacher-batches.js';
import { DESCRIBED } from '../techniques/all.js';
import type { RecipeEntry } from '../techniques/technique.js';

/** A round of any length has a step of its own. */
const FEWEST_EPOCHS = 0.1;

function entriesOf(move: Move, epoch: number, workload: Workload): RecipeEntry[] {
  const entries = DESCRIBED.flatMap((technique) => technique.recipeOf(move, epoch, workload));
  return entries.map(({ type, settings }) => ({ type, settings: { start_epoch: epoch, ...settings } }));
}

function distillationOf({ model, task }: Workload, moves: Move[]): RecipeEntry[] {
  const removed = moves.flatMap(({ removedBlocks = [] }) => removedBlocks);
  const layers = matchedBlocks(model).filter((name) => !removed.includes(name));
  const { config = {} } = provenanceOf(model);
  const hasSoftTargets =
    task !== 'your own' && (abilitiesOf(model).imitationLoss !== undefined || labelsOf(config).length > 1);
  const states = {
    student_layer_names: layers,
    project_features: false,
    gain: Number((STATE_GAIN / layers.length).toPrecision(2)),
  };
  return [
    ...(hasSoftTargets
      ? [{ type: 'DistillationModifier', settings: { hardness: 1, temperature: TEMPERATURE } }]
      : []),
    ...(layers.length > 0 ? [{ type: 'PerLayerDistillationModifier', settings: states }] : []),
  ];
}

/** What no modifier can do, as comments. */
function prefaceOf(moves: Move[]): string {
  const tiny = moves.at(0)?.tinyStudent;
  const unsaid = tiny
    ? [`The result is ${tiny}, a new model that learnt the original's answers.`]
    : moves.flatMap((move) => DESCRIBED.flatMap((technique) => technique.unsaid?.(move) ?? []));
  const lines =
    unsaid.length > 0 ? [...unsaid, 'A recipe cannot do that, so only compress makes this model again.'] : [];
  return lines.map((line) => `# ${line}\n`).join('');
}

/** As YAML. A tiny student's has only how it is rounded. */
export function recipeOf(workload: Workload, all: Move[]): string {
  const moves = all.map((move) => (move.tinyStudent ? { quantization: move.quantization } : move));
  const modifiers: RecipeEntry[] = [];
  let epoch = 0;
  for (const move of moves) {
    const { epochs, learningRate = 0 } = move;
    modifiers.push(...entriesOf(move, epoch, workload));
    if (epochs === undefined) continue;
    const end = Number((epoch + Math.max(FEWEST_EPOCHS, epochs)).toFixed(2));
    const rate = { lr_func: 'linear', init_lr: Number(learningRate.toPrecision(2)), final_lr: 0 };
    modifiers.push({
      type: 'LearningRateFunctionModifier',
      settings: { start_epoch: epoch, end_epoch: end, ...rate },
    });
    epoch = end;
  }
  const training = epoch > 0 ? distillationOf(workload, moves) : [];
  const whole = { type: 'EpochRangeModifier', settings: { start_epoch: 0, end_epoch: epoch } };
  return (
    prefaceOf(all) +
    writeRecipe({ metadata: {}, stages: [{ modifiers: [whole, ...training, ...modifiers] }] })
  );
}
