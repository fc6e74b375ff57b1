// A candidate's moves as a recipe, which gives the original the same shapes and trains it for as long.
import type { Json } from '../common/objects.js';
import { abilitiesOf } from '../nn/abilities.js';
import { labelsOf } from '../nn/class-names.js';
import { heritageOf } from '../nn/heritage.js';
import { writeRecipe } from '../recipe/write.js';
import { matchedBlocks } from './lessons.js';
import { BLOCK_SPARSITY, type Move } from './moves.js';
import { TEMPERATURE } from './text-tasks.js';
import { STATE_GAIN } from './tutor.js';
import type { Workload } from './workload.js';

interface Entry {
  type: string;
  settings: Record<string, Json>;
}

/** A round of any length has a step of its own. */
const FEWEST_EPOCHS = 0.1;

function entriesOf({ quantization, sizes, removedBlocks = [], sparseLayers }: Move, epoch: number): Entry[] {
  const entries: Entry[] = [];
  const add = (type: string, settings: Record<string, Json>): number =>
    entries.push({ type, settings: { start_epoch: epoch, ...settings } });
  if (quantization) {
    add('DynamicQuantizationModifier', {
      ignore: quantization.float_layers,
      weight_bits: quantization.weight_bits ?? 8,
      table_bits: quantization.table_bits,
    });
  }
  if (sizes) add('SaliencyPruningModifier', { sizes });
  if (removedBlocks.length > 0) add('LayerPruningModifier', { layers: removedBlocks });
  if (sparseLayers) {
    const params = sparseLayers.map((layer) => `${layer}.weight`);
    add('GMPruningModifier', {
      end_epoch: epoch,
      params,
      init_sparsity: BLOCK_SPARSITY,
      final_sparsity: BLOCK_SPARSITY,
      mask_type: 'block4',
    });
  }
  return entries;
}

function distillationOf({ model, task }: Workload, moves: Move[]): Entry[] {
  const removed = moves.flatMap(({ removedBlocks = [] }) => removedBlocks);
  const layers = matchedBlocks(model).filter((name) => !removed.includes(name));
  const { config = {} } = heritageOf(model);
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

/** As YAML. */
export function recipeOf(workload: Workload, moves: Move[]): string {
  const modifiers: Entry[] = [];
  let epoch = 0;
  for (const move of moves) {
    const { epochs, learningRate = 0 } = move;
    modifiers.push(...entriesOf(move, epoch));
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
  return writeRecipe({ metadata: {}, stages: [{ modifiers: [whole, ...training, ...modifiers] }] });
}
