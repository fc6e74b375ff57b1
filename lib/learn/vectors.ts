// What a model's head reads and gives, for some examples.
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { quantizeDynamically } from '../algorithms/quantization/dynamic.js';
import { resultsIn } from '../algorithms/thinning/curvature.js';
import { InputError } from '../common/errors.js';
import { range } from '../common/numbers.js';
import { present } from '../common/objects.js';
import { release } from '../compress/distiller.js';
import { whileServed } from '../compress/served.js';
import { headOf } from '../models/vision/classifier-head.js';
import { intercept } from '../nn/hooks.js';
import { type Inputs, runModel } from '../nn/inputs.js';
import { Linear } from '../nn/linear.js';
import { inEvalMode, type Module } from '../nn/module.js';
import { Parameter } from '../nn/parameter.js';
import { provenanceOf } from '../nn/provenance.js';
import type { Executor } from '../runtime/engine/executor.js';
import type { Config } from '../runtime/format/config.js';
import { cat, eye, stack, tensor, zeros } from '../tensor/create.js';
import { tidy, untracked } from '../tensor/scope.js';
import { asTensor, type Tensor } from '../tensor/tensor.js';
import type { Head } from './heads.js';
import type { Material } from './material.js';

const AT_ONCE = { text: 128, image: 16 };

function piecesOf({ kind }: Material, positions: readonly number[]): number[][] {
  const size = AT_ONCE[kind];
  return range(Math.ceil(positions.length / size)).map((at) => positions.slice(at * size, (at + 1) * size));
}

/** The model's last layer. */
export function headLayerOf(model: Module): Linear {
  const layer = headOf(model);
  if (layer instanceof Linear) return layer;
  throw new InputError('The model does not end in a Linear layer. Choose another --model, or leave it out.');
}

/** Gives the last layer these weights, whatever their number. */
export function setHead(model: Module, { weight, bias }: Head): void {
  const own = untracked(() => ({ weight: new Parameter(weight.clone()), bias: new Parameter(bias.clone()) }));
  Object.assign(headLayerOf(model), own, { outFeatures: weight.size(0) });
}

/** One forward pass. */
export function vectorsAndLogits(model: Module, inputs: Inputs): { vectors: Tensor; logits: Tensor } {
  let read: Tensor | undefined;
  const hook = intercept(headLayerOf(model), 'before', (_, given, next) => {
    read = asTensor(given[0]).clone().keep();
    return next(...given);
  });
  try {
    const [logits] = resultsIn(runModel(model, inputs));
    return { vectors: present(read).clone(), logits };
  } finally {
    hook.remove();
    read?.dispose();
  }
}

/** In libtorch, for a model that is being trained. */
export async function vectorsBy(
  model: Module,
  material: Material,
  positions: readonly number[],
): Promise<Tensor> {
  const pieces: Tensor[] = [];
  for (const piece of piecesOf(material, positions)) {
    const inputs = await material.batch(piece);
    pieces.push(untracked(() => inEvalMode(model, () => vectorsAndLogits(model, inputs).vectors)));
    await yieldToEventLoop();
  }
  return cat(pieces);
}

/** A row for each example. */
export async function outputsBy(
  executor: Executor,
  config: Config,
  material: Material,
  positions: readonly number[],
): Promise<Tensor> {
  const rows: Float32Array[] = [];
  for (const piece of piecesOf(material, positions)) {
    rows.push(...(await material.run(executor, config, piece)));
  }
  return tidy(() => stack(rows.map((row) => tensor(row))));
}

/** The untouched encoder's, in int8 in the runtime, which is several times as fast as libtorch. */
export async function frozenVectors(
  material: Material,
  positions: readonly number[],
): Promise<{ vectors: Tensor; seconds: number }> {
  const model = material.model.clone();
  const head = headLayerOf(model);
  setHead(model, { weight: eye(head.inFeatures), bias: zeros([head.inFeatures]) });
  const [name] = present(model.namedModules().find(([, module]) => module === head));
  quantizeDynamically(model, { float_layers: [name], table_bits: 8 });
  const { config = {} } = provenanceOf(model);
  return whileServed(model, await material.batch([0, 1]), true, async ({ executor }) => {
    release(model);
    const start = performance.now();
    const vectors = await outputsBy(present(executor), config, material, positions);
    return { vectors, seconds: (performance.now() - start) / 1000 };
  });
}
