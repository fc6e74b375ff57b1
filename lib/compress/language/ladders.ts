// Each matrix of a language model in each type that suits it, with the loss that this is expected to add.
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { costOfErrors, gridOfBlocks, quantizeByGptq } from '../../algorithms/calibration/compensation.js';
import { type InputStatistics, StatisticsByLayer } from '../../algorithms/calibration/input-statistics.js';
import type { Weighted } from '../../algorithms/calibration/mappings.js';
import {
  GGML_TYPES,
  type GgmlType,
  packBlocks,
  repackBlocks,
  unpackBlocks,
} from '../../algorithms/quantization/ggml.js';
import { sum } from '../../common/numbers.js';
import { getOrAdd, present } from '../../common/objects.js';
import { hasClass } from '../../match/modules.js';
import type { CausalLM } from '../../models/decoders/causal-lm.js';
import { ARCHITECTURES, ggufPlaceOf } from '../../models/decoders/gguf/names.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import { Parameter } from '../../nn/parameter.js';
import { blockOf, rowOf } from '../../oneshot/stages.js';
import { ones, zerosLike } from '../../tensor/create.js';
import { discarding, untracked, withGrad } from '../../tensor/scope.js';
import { asTensor, type Tensor } from '../../tensor/tensor.js';

/** Smallest first. Where rows allow blocks of 256, those are the better at equal size. */
const TYPE_LADDERS: GgmlType[][] = [
  ['Q4_K', 'Q5_K', 'Q6_K', 'Q8_0'],
  ['Q4_0', 'Q5_0', 'Q8_0'],
];
const GPTQ = { blockSize: 128, dampeningFrac: 0.01, byActivation: true };
const GRADIENT = { sequences: 8, tokens: 128 };

/** One way to store a tensor: the blocks of each of its layers. */
export interface Rung {
  type: GgmlType;
  blocks: Tensor[];
  bytes: number;
  harm: number;
}

/** One tensor of the GGUF file: a matrix, or a layer's experts. */
export interface Ladder {
  layers: [name: string, layer: Weighted][];
  rungs: Rung[];
}

/** For each layer, the mean square of the loss's gradient at each of its outputs. */
function sensitivitiesOf(model: CausalLM, layers: Module[], sequences: number[][]): Map<Module, Tensor> {
  const rows = sequences
    .filter(({ length }) => length > 1)
    .slice(0, GRADIENT.sequences)
    .map((ids) => ids.slice(0, GRADIENT.tokens));
  const tokens = sum(rows.map(({ length }) => length));
  const totals = new Map<Module, Tensor>();
  const probes: [Module, Parameter][] = [];
  const hooks = layers.map((layer) =>
    layer.registerForwardHook((_, __, output) => {
      const probe = new Parameter(zerosLike(asTensor(output)).detach());
      probes.push([layer, probe]);
      return asTensor(output).add(probe);
    }),
  );
  for (const ids of rows) {
    discarding(() => {
      withGrad(() =>
        present(model.forward({ input_ids: rowOf(ids), labels: rowOf(ids) }).loss)
          .mul(ids.length - 1)
          .backward(),
      );
      for (const [layer, probe] of probes.splice(0)) {
        const squares = present(probe.grad).square().reshape(-1, probe.size(-1)).sum(0).div(tokens);
        // So few tokens are a noisy guide to single outputs, so half comes from their mean.
        totals.set(
          layer,
          squares
            .add(squares.mean())
            .div(2)
            .add(totals.get(layer) ?? 0)
            .keep(),
        );
        probe.grad = null;
      }
    });
  }
  for (const hook of hooks) hook.remove();
  return totals;
}

function blocksIn(
  type: GgmlType,
  weight: Tensor,
  inputs: InputStatistics | undefined,
  hurries: boolean,
): Tensor {
  if (type === 'Q8_0') return packBlocks(weight, type);
  if (!inputs || hurries) return packBlocks(weight, type, inputs?.importance ?? ones([weight.size(1)]));
  const grids = packBlocks(weight, type, costOfErrors(inputs, GPTQ));
  const rounded = weight.clone();
  quantizeByGptq(rounded, inputs, gridOfBlocks(grids, type), GPTQ);
  return repackBlocks(rounded, type, grids);
}

/** What building the ladders listens to, and tells. */
export interface LadderWatch {
  isStopped(): boolean;
  /** True once there is no time left for GPTQ. */
  hurries(): boolean;
  onStage(done: number, total: number): void;
}

/** The model stays as it is, and must have no parameter that wants gradients. `undefined` if it was stopped. */
export async function buildLadders(
  model: CausalLM,
  sequences: number[][],
  watch: LadderWatch,
): Promise<Ladder[] | undefined> {
  const staging = present(abilitiesOf(model).staging);
  const table = model.getSubmodule(staging.embedding) as Weighted;
  const isTied = table.weight === model.lm_head.weight;
  const linears = model
    .modules()
    .filter((module) => hasClass(module, /^Linear$/) && !abilitiesOf(module).isRouter);
  const sensitivities = sensitivitiesOf(model, [table, ...linears], sequences);
  const ladders = new Map<string, Ladder>();

  // To second order, with the Hessian as the product of the inputs' and the gradients' moments.
  const harmOf = (layer: Weighted, change: Tensor, inputs: InputStatistics | undefined): number => {
    const own = sensitivities.get(layer);
    const asLinear =
      inputs && own
        ? inputs.outputError()(change.mul(own.sqrt().unsqueeze(1))) / Math.max(1, inputs.count)
        : 0;
    const asTable =
      layer.weight === table.weight
        ? change
            .square()
            .mean(0)
            .mul(present(sensitivities.get(table)))
            .sum()
            .item()
        : 0;
    return (asLinear + asTable) / 2;
  };
  const add = (name: string, layer: Weighted, inputs: InputStatistics | undefined): void => {
    // llama.cpp rounds a layer's inputs in blocks as long as its weights', and a head's inputs can have huge outliers.
    const suitable = layer === model.lm_head ? TYPE_LADDERS.slice(1) : TYPE_LADDERS;
    const types = suitable.find(([type]) => layer.weight.size(1) % GGML_TYPES[type].weights === 0);
    if (!types) return;
    const place = ggufPlaceOf(`${name}.weight`, ARCHITECTURES[model.family.modelType]).name;
    const ladder = getOrAdd(ladders, place, (): Ladder => ({
      layers: [],
      rungs: types.map((type) => ({ type, blocks: [], bytes: 0, harm: 0 })),
    }));
    ladder.layers.push([name, layer]);
    for (const rung of ladder.rungs) {
      discarding(() => {
        const blocks = blocksIn(rung.type, layer.weight, inputs, watch.hurries()).keep();
        rung.blocks.push(blocks);
        rung.bytes += blocks.numel();
        rung.harm += harmOf(layer, unpackBlocks(blocks, rung.type).sub_(layer.weight), inputs);
      });
    }
  };

  if (!isTied) add(staging.embedding, table, undefined);
  const { batches, stages } = staging.plan(sequences);
  let activations = batches.map(rowOf);
  for (const [at, stage] of stages.entries()) {
    if (watch.isStopped()) return undefined;
    const inputs = activations;
    activations = untracked(() => {
      const block = blockOf({ model }, stage, inputs, at === stages.length - 1);
      const layers = block.modules.filter(([, module]) => linears.includes(module)) as [string, Weighted][];
      const statistics = new StatisticsByLayer({ gram: true });
      block.calibrate({
        layers: layers.map(([, layer]) => layer),
        see: (layer, input) => statistics.see(layer, input),
      });
      for (const [name, layer] of layers) add(name, layer, statistics.of(layer));
      return block.isSequential ? block.results().map(asTensor) : [];
    });
    for (const input of inputs) input.dispose();
    watch.onStage(at + 1, stages.length);
    await yieldToEventLoop();
  }
  return [...ladders.values()];
}

/** Every mix of types worth trying, as each ladder's rung, smallest first. Each step buys the most loss for its bytes. */
export function mixesOf(ladders: Ladder[]): number[][] {
  const mixes = [ladders.map(() => 0)];
  for (;;) {
    const mix = mixes[mixes.length - 1];
    const steps = ladders.flatMap(({ rungs }, ladder) => {
      const now = rungs[mix[ladder]];
      return rungs.flatMap(({ harm, bytes }, rung) =>
        rung > mix[ladder] ? { ladder, rung, gain: (now.harm - harm) / (bytes - now.bytes) } : [],
      );
    });
    if (steps.length === 0) return mixes;
    const best = steps.reduce((a, b) => (b.gain > a.gain ? b : a));
    mixes.push(mix.with(best.ladder, best.rung));
  }
}
