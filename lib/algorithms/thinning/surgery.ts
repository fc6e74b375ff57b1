// Changes a model's structure, and describes the changes for a checkpoint.
import { hasClass } from '../../match/modules.js';
import { Identity } from '../../nn/activations.js';
import type { Module } from '../../nn/module.js';
import { splitName } from '../../nn/names.js';
import { type Provenance, provenanceOf } from '../../nn/provenance.js';
import { arange } from '../../tensor/create.js';
import { untracked } from '../../tensor/scope.js';
import { asTensor, type Tensor } from '../../tensor/tensor.js';
import { tensorsByName } from './coupling.js';

type SizedLayer = Module & {
  weight?: Tensor | null;
  running_mean?: Tensor | null;
  geometry?: { groups?: number };
};

/** Keeps some indices of a tensor along one dimension, in its memory layout. */
export function selected(tensor: Tensor, dim: number, indices: Tensor): Tensor {
  const result = tensor.detach().indexSelect(dim, indices.to(tensor.device));
  const channelsAreLast = tensor.ndim === 4 && !tensor.hasLayoutOf(tensor.contiguous());
  return channelsAreLast ? result.to({ memoryFormat: 'channels_last' }) : result;
}

/** Brings a layer's own record of its sizes in line with its tensors. */
function refreshSizes(layer: SizedLayer, isDepthwise: boolean): void {
  const [first, second] = (layer.weight ?? layer.running_mean)?.shape ?? [];
  const isTransposed = hasClass(layer, /^ConvTranspose/) && !isDepthwise;
  const outputs = isTransposed ? second : first;
  const inputs = isTransposed ? first : second;
  const { geometry } = layer;
  const sizes = {
    outFeatures: outputs,
    inFeatures: inputs,
    numFeatures: outputs,
    normalizedShape: layer.weight?.shape,
    embeddingDim: second,
    outChannels: outputs,
    inChannels: isDepthwise ? outputs : inputs,
    geometry: isDepthwise ? { ...geometry, groups: outputs } : geometry,
  };
  for (const [key, size] of Object.entries(sizes)) if (key in layer) Reflect.set(layer, key, size);
}

/** Gives a parameter or buffer other values, of any shape. It stays the same object. */
export function resizeTensor(model: Module, name: string, values: Tensor): void {
  const [owner, key] = splitName(name);
  const layer: SizedLayer = model.getSubmodule(owner);
  const tensor = asTensor(layer.members().find(([member]) => member === key)?.[1]);
  const isDepthwise = (layer.geometry?.groups ?? 1) > 1;
  values.requiresGrad = tensor.requiresGrad;
  tensor.become(values);
  if (!layer.isInternal) refreshSizes(layer, isDepthwise);
  if (layer.isResizable()) return;
  const provenance = provenanceOf(model);
  provenance.shapes = { ...provenance.shapes, [name]: [...values.shape] };
}

/** Gives a fresh model the shapes that a thinned one was saved with. */
function restoreShapes(model: Module, shapes: Readonly<Record<string, number[]>>): void {
  const tensors = tensorsByName(model);
  for (const [name, shape] of Object.entries(shapes)) {
    const tensor = tensors.get(name);
    // Loading the weights reports what does not fit.
    if (
      tensor?.ndim !== shape.length ||
      shape.some((size, dim) => !(size >= 1 && size <= tensor.size(dim)))
    ) {
      continue;
    }
    untracked(() =>
      resizeTensor(
        model,
        name,
        shape.reduce((part, size, dim) => selected(part, dim, arange(size)), tensor),
      ),
    );
  }
}

/** Puts the identity in a layer's place. */
export function removeLayer(model: Module, name: string): void {
  model.setSubmodule(name, new Identity().train(model.training));
  const provenance = provenanceOf(model);
  provenance.removedLayers = [...new Set([...(provenance.removedLayers ?? []), name])];
}

/** Tells a module which of its first units it still has, for tensors that it shares with others. */
export function setKeptUnits(model: Module, name: string, units: number[]): void {
  model.getSubmodule(name).replaceMember('keptUnits', units);
  const provenance = provenanceOf(model);
  provenance.keptUnits = { ...provenance.keptUnits, [name]: units };
}

/** How thinning has changed a model. */
export type Structure = Pick<Provenance, 'shapes' | 'removedLayers' | 'keptUnits'>;

/** Gives a fresh model the structure of a thinned one. */
export function restoreStructure(
  model: Module,
  { shapes = {}, removedLayers = [], keptUnits = {} }: Structure,
): void {
  for (const [name, units] of Object.entries(keptUnits)) {
    if (!removedLayers.some((layer) => name.startsWith(`${layer}.`))) setKeptUnits(model, name, units);
  }
  for (const name of removedLayers) removeLayer(model, name);
  restoreShapes(model, shapes);
}
