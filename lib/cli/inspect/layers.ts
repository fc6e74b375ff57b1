import { countZeros } from '../../algorithms/pruning/masks.js';
import { layersOf } from '../../algorithms/quantization/attach.js';
import { InputError } from '../../common/errors.js';
import { isDirectory } from '../../common/files.js';
import { product } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { Checkpoint } from '../../formats/checkpoint.js';
import type { StoredTensors } from '../../formats/safetensors.js';
import { isTorchScript, load as loadScript } from '../../interchange/torchscript/script-model.js';
import { hasClass } from '../../match/modules.js';
import { fromPretrained } from '../../models/pretrained.js';
import { sampleInputs } from '../../models/sample-inputs.js';
import { runModel } from '../../nn/inputs.js';
import type { Module } from '../../nn/module.js';
import { joinName } from '../../nn/names.js';
import { Taps } from '../../nn/taps.js';
import { bytesPerElement, type DType } from '../../tensor/dtype.js';
import { tensorsIn, tidy, untracked } from '../../tensor/scope.js';
import type { Shape, Tensor } from '../../tensor/tensor.js';

/** What a weight alone tells. */
export interface LayerFacts {
  name: string;
  shape: Shape;
  dtype: DType;
  parameters: number;
  zeros: number;
  sparsity: number;
}

/** As deployed: `bytes` at its bits, rounded up to a power of two, and `flops` for one input, zeros included. */
export interface LayerCosts extends LayerFacts {
  bits: number;
  bytes: number;
  flops?: number;
}

/** The tensors of a checkpoint, a weights file or a TorchScript file. */
export function storedTensors(location: string): StoredTensors {
  if (isDirectory(location) || !isTorchScript(location)) return new Checkpoint(location).weights.tensors;
  return new Map(
    loadScript(location)
      .namedState()
      .map(([name, tensor]) => [name, { dtype: tensor.dtype, shape: tensor.shape, read: () => tensor }]),
  );
}

function factsOf(name: string, weight: Tensor): LayerFacts {
  const parameters = weight.numel();
  const zeros = countZeros(weight);
  return {
    name,
    shape: weight.shape,
    dtype: weight.dtype,
    parameters,
    zeros,
    sparsity: zeros / Math.max(1, parameters),
  };
}

/** The facts of each weight matrix or kernel, read one at a time. */
export function storedLayers(tensors: StoredTensors): LayerFacts[] {
  return [...tensors]
    .filter(([name, { shape }]) => shape.length >= 2 && /weight$/.test(name))
    .map(([name, stored]) => tidy(() => factsOf(name, stored.read())));
}

function withCosts(
  facts: LayerFacts,
  bits: number = 8 * bytesPerElement(facts.dtype),
  flops?: number,
): LayerCosts {
  return {
    ...facts,
    bits,
    bytes: Math.ceil((facts.parameters * 2 ** Math.ceil(Math.log2(bits))) / 8),
    flops,
  };
}

function orNothing<Result>(work: () => Result): Result | undefined {
  try {
    return work();
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

/** Bits need the model, and FLOPs its input's shape too; a bare weights file may tell neither. */
export function layerCosts(location: string): { layers: LayerCosts[]; inputShape?: Shape } {
  const model = orNothing(() => fromPretrained<Module>(location));
  if (!model) return { layers: storedLayers(storedTensors(location)).map((facts) => withCosts(facts)) };
  const named = layersOf(model).filter(([, module]) => (module.weight?.ndim ?? 0) > 1);
  return untracked(() => {
    const inputs = orNothing(() => sampleInputs(model));
    // A quantized model's first pass runs its fused blocks twice.
    if (inputs) runModel(model, inputs);
    const taps = new Taps(
      model,
      named.map(([, module]) => module),
      'output',
    );
    if (inputs) runModel(model, inputs);
    const outputs = taps.take();
    const layers = named.map(([name, module], index) => {
      const weight = present(module.weight);
      const products = hasClass(module, /^Embedding$/) ? 0 : product(weight.shape.slice(1));
      const flops = outputs[index].reduce((total, output) => total + 2 * products * output.numel(), 0);
      return withCosts(
        factsOf(joinName(name, 'weight'), weight),
        module.weight_fake_quant?.args.numBits,
        inputs && flops,
      );
    });
    return { layers, inputShape: tensorsIn(inputs).at(0)?.shape };
  });
}
