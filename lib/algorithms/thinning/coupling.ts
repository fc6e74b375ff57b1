// The channel groups of a model: from its graph, or from a recipe's own map.
import { InputError, messageOf } from '../../common/errors.js';
import { present } from '../../common/objects.js';
import { batchAskedBy, batchFrom } from '../../graph/file-batch.js';
import { recordGraph } from '../../graph/record.js';
import { hasClass } from '../../match/modules.js';
import { deviceOf, type Inputs, runModel } from '../../nn/inputs.js';
import { inEvalMode, type Module } from '../../nn/module.js';
import { joinName, splitName } from '../../nn/names.js';
import { provenanceOf } from '../../nn/provenance.js';
import { withQuantizers } from '../../nn/quantizer-mode.js';
import { inputShapeIn } from '../../runtime/format/config.js';
import { randn, zeros } from '../../tensor/create.js';
import { withSeed } from '../../tensor/random.js';
import { untrackedResult } from '../../tensor/scope.js';
import type { Shape, Tensor } from '../../tensor/tensor.js';
import { type ChannelGroup, findChannelGroups, type Member } from './channel-groups.js';

const COMMON_SIDES = [32, 28, 64, 224];

/** Runs `work` with the model as a plain float function. */
export function asPlainFunction<Result>(model: Module, work: () => Result): Result {
  return untrackedResult(() => withQuantizers('bypassed', () => inEvalMode(model, work)));
}

/** The first batch of `data`; without any, an input that the model's config or first layer suggests. */
export function sampleFor(model: Module, data: Iterable<Inputs> = []): Inputs {
  for (const batch of data) return batch;
  const { config = {} } = provenanceOf(model);
  const device = deviceOf(model);
  if (config.vocab_size) return { input_ids: zeros([2, 4], { dtype: 'int64', device }) };
  const first = model.parameters().find(({ ndim }) => ndim > 1);
  const recorded = inputShapeIn(config);
  const shapes: Shape[] = recorded
    ? [recorded]
    : COMMON_SIDES.map((side) => (first?.shape ?? []).slice(1).map((size, dim) => (dim === 0 ? size : side)));
  let failure: unknown;
  for (const shape of shapes) {
    try {
      const input = withSeed(0, () => randn([2, ...shape], { dtype: first?.dtype })).to(device);
      asPlainFunction(model, () => void runModel(model, input));
      return input;
    } catch (error) {
      failure ??= error;
    }
  }
  throw new InputError(
    `finding coupled layers needs one batch of inputs, and a guess failed (${messageOf(failure)}). Pass calibrationData.`,
  );
}

/** Runs the model on a sample, and finds its groups. */
export function traceChannelGroups(model: Module, sample: Inputs): ChannelGroup[] {
  const groupsOn = (inputs: Inputs): ChannelGroup[] =>
    findChannelGroups(asPlainFunction(model, () => recordGraph(model, inputs)));
  try {
    return groupsOn(sample);
  } catch (error) {
    return groupsOn(batchFrom(sample, 0, batchAskedBy(error)));
  }
}

/** Parameters and buffers, with a tied parameter under each of its names. */
export function tensorsByName(model: Module): Map<string, Tensor> {
  return new Map<string, Tensor>([
    ...model.namedParameters({ removeDuplicate: false }),
    ...model.namedBuffers(),
  ]);
}

/** SparseML's form: `pruned` share their channels along `role`'s dimension, and `dependents` along the other. */
export function groupFromNames(
  model: Module,
  pruned: readonly string[],
  dependents: readonly string[],
  role: 'filter' | 'channel',
): ChannelGroup {
  const tensors = tensorsByName(model);
  const other = role === 'filter' ? 'channel' : 'filter';
  const members = new Map<string, Omit<Member, 'repeat'>>();
  const add = (name: string, wanted: Member['role']): void => {
    const owner = splitName(name)[0];
    const { ndim, shape } = present(tensors.get(name));
    const module = model.getSubmodule(owner);
    const isTransposed = hasClass(module, /^ConvTranspose/);
    const isDepthwise =
      hasClass(module, /^Conv/) &&
      shape[1] === 1 &&
      Reflect.get(module, isTransposed ? 'outChannels' : 'inChannels') !== 1;
    const own = ndim === 1 || isDepthwise ? 'carried' : wanted;
    const dim = own === (isTransposed ? 'filter' : 'channel') ? 1 : 0;
    if (!members.has(`${name} ${dim}`)) members.set(`${name} ${dim}`, { name, role: own, dim, offset: 0 });
    for (const key of own === 'channel' ? [] : ['bias', 'running_mean', 'running_var']) {
      const companion = joinName(owner, key);
      if (tensors.has(companion)) {
        members.set(`${companion} 0`, { name: companion, role: 'carried', dim: 0, offset: 0 });
      }
    }
  };
  for (const name of pruned) add(name, role);
  for (const name of dependents) add(name, other);
  const sized = [...members.values()].map((member) => ({
    member,
    length: tensors.get(member.name)?.size(member.dim) ?? 0,
  }));
  const size = Math.min(...sized.map(({ length }) => length));
  const misfit = sized.find(({ length }) => length % size !== 0);
  if (misfit) {
    throw new InputError(
      `${misfit.member.name} has ${misfit.length} channels, which do not fit its group's ${size}.`,
    );
  }
  return { size, members: sized.map(({ member, length }) => ({ ...member, repeat: length / size })) };
}

/** A member's entries as `[channels, the rest]`. */
export function byChannel(tensor: Tensor, { dim, offset, repeat }: Member, size: number): Tensor {
  return tensor
    .detach()
    .narrow(dim, offset, size * repeat)
    .transpose(0, dim)
    .reshape(size, -1);
}
