// Weights of four bits, rounded by GPTQ. Training would undo that, so it is done to a copy, last of all.
import { quantizeByGptq } from '../../algorithms/calibration/compensation.js';
import { StatisticsByLayer } from '../../algorithms/calibration/input-statistics.js';
import { dynamicQuantizationOf, stateQuantization } from '../../algorithms/quantization/dynamic.js';
import { fourBitScales } from '../../algorithms/quantization/rows.js';
import { sum } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { intercept } from '../../nn/hooks.js';
import { runModel } from '../../nn/inputs.js';
import type { Linear } from '../../nn/linear.js';
import type { Module } from '../../nn/module.js';
import { discarding } from '../../tensor/scope.js';
import { asTensor, type Tensor } from '../../tensor/tensor.js';
import type { Student } from '../candidate.js';
import { isLargeText } from '../data/set-sizes.js';
import type { Workload } from '../data/workload.js';
import { sparseWeightsOf } from '../distiller.js';
import { harmMeter, weightOf } from './harm.js';
import type { Proposal, Technique } from './technique.js';

const BATCHES = 8;
const GPTQ = { blockSize: 128, dampeningFrac: 0.03, byActivation: true };
const LEVELS = { qmin: -8, qmax: 7, mantissa_bits: 0 };
/** Where all layers do not hold, those with this share of the weights are tried. */
const SECOND_SHARE = 0.6;

/** The blocks' dense int8 layers. The head's are small, and see one row for each text. */
function roundableLayers({ model, costs }: Student): string[] {
  const sparse = sparseWeightsOf(model);
  return costs.int8Layers.filter(
    (name) =>
      /\.\d+\./.test(name) && weightOf(model, name).size(1) % 2 === 0 && !sparse.has(`${name}.weight`),
  );
}

/** The exporter finds a row's scale again by its lowest level, which the later errors may have moved. */
function pinLowestLevel(weight: Tensor, scales: Tensor): void {
  const lowest = weight.div(scales).argmin(1, { keepdim: true });
  weight.copy_(weight.scatter(1, lowest, scales.mul(LEVELS.qmin)));
}

async function roundLayers(model: Module, names: string[], workload: Workload): Promise<void> {
  const layers = names.map((name) => model.getSubmodule(name) as Linear);
  const statistics = new StatisticsByLayer({ gram: true });
  const hooks = layers.map((layer) =>
    intercept(layer, 'before', (_, given, next) => {
      statistics.see(layer, asTensor(given[0]));
      return next(...given);
    }),
  );
  for (let batch = 0; batch < BATCHES; batch++) {
    const inputs = await workload.batchAt(batch);
    discarding(() => runModel(model, inputs));
  }
  for (const hook of hooks) hook.remove();
  for (const layer of layers) {
    discarding(() => {
      const { weight } = layer;
      const scales = fourBitScales(weight);
      quantizeByGptq(
        weight,
        statistics.of(layer),
        { scale: scales.expand(...weight.shape), levels: LEVELS },
        GPTQ,
      );
      pinLowestLevel(weight, scales);
    });
  }
}

/** The layers that `rounded` shows to be harmed least for their size. */
function leastHarmed(model: Module, rounded: Module, names: string[], workload: Workload): string[] {
  const harmOf = harmMeter(model, workload);
  const layers = names.map((name) => ({
    name,
    size: weightOf(model, name).numel(),
    harm: harmOf(name, () => weightOf(rounded, name)),
  }));
  let wanted = SECOND_SHARE * sum(layers.map(({ size }) => size));
  const chosen: string[] = [];
  for (const { name, size } of layers.sort((a, b) => a.harm / a.size - b.harm / b.size)) {
    if (wanted <= 0) break;
    chosen.push(name);
    wanted -= size;
  }
  return chosen;
}

function proposalOf(model: Module, layers: string[]): Proposal {
  const quantization = { ...present(dynamicQuantizationOf(model)), four_bit_layers: layers };
  stateQuantization(model, quantization);
  return { model, move: { quantization } };
}

/** A third fewer bytes than six bits, at the same speed. */
export const FOUR_BIT_WEIGHTS: Technique = {
  name: '4-bit weights',
  stage: 'last',
  appliesTo: (student, { workload }) => isLargeText(workload) && roundableLayers(student).length > 0,
  async propose(student, { workload, missed }) {
    if (missed.length > 1) return undefined;
    const all = roundableLayers(student);
    const model = student.model.clone();
    if (missed.length === 0) {
      await roundLayers(model, all, workload);
      return proposalOf(model, all);
    }
    const [{ model: rounded }] = missed;
    const some = leastHarmed(model, rounded, all, workload);
    discarding(() => some.map((name) => weightOf(model, name).copy_(weightOf(rounded, name))));
    return proposalOf(model, some);
  },
  describe: () => [],
  recipeOf: () => [],
};
