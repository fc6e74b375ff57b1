import { messageOf, warn } from '../common/errors.js';
import { uniqueBy } from '../common/objects.js';
import { abilitiesOf } from '../nn/abilities.js';
import { type Inputs, mapInputs, runModel } from '../nn/inputs.js';
import { inEvalMode, type Module } from '../nn/module.js';
import { quantizerMode, withQuantizers } from '../nn/quantizer-mode.js';
import { arange } from '../tensor/create.js';
import { tensorsIn, untracked } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import {
  type Argument,
  CaptureError,
  describeScope,
  type Graph,
  type Node,
  Value,
  Varying,
} from './graph.js';
import { traitsOf } from './operators/table.js';
import { type Forward, recordGraph } from './record.js';
import { TooFewSelectedError } from './selections.js';

/** For each input, the names of its axes that may vary. Axes of one name vary together. */
export type DynamicAxes = readonly Readonly<Record<number, string>>[];

/** Three more runs tell `a * size + b` from a coincidence. */
const EXTRA_RUNS = 3;
/** As `[factor, offset]`. Long axes mostly shrink, because a sample may be as long as the model allows. */
const SHORT_RESIZES = [
  [1, 1],
  [2, 3],
  [1, 4],
  [1, 2],
  [2, 0],
  [3, 0],
  [1, -1],
];
const LONG_RESIZES = [
  [0.5, 0],
  [1, -1],
  [0.75, 0],
  [0.25, 0],
  [1, -3],
  [1.5, 0],
  [2, 0],
];
const REMEDY = 'Derive it from tensor operations and shapes, or leave that axis out of dynamicAxes.';

/** A model runs on the sample, but not when its dynamic axes change. */
export class RigidModelError extends CaptureError {
  constructor(
    readonly problem: string,
    advice: string,
  ) {
    super(`${problem}${advice}`);
  }
}

/** The batch axis of every input, and the sequence axis of integer matrices such as token ids. */
export function defaultDynamicAxes(inputs: readonly Tensor[]): DynamicAxes {
  return inputs.map(({ ndim, dtype, shape }): Record<number, string> => {
    if (ndim === 0 || shape[0] !== inputs[0].shape[0]) return {};
    if (ndim !== 2 || dtype.includes('float')) return { 0: 'batch' };
    const first = inputs.find((other) => other.ndim === 2 && !other.dtype.includes('float'));
    return { 0: 'batch', 1: first?.shape[1] === shape[1] ? 'sequence' : `sequence_${shape[1]}` };
  });
}

/** The sample, cut or repeated along its dynamic axes. */
export function resized(inputs: Inputs, axes: DynamicAxes, attempt: number): Inputs {
  const names = [...new Set(axes.flatMap((named) => Object.values(named)))];
  return mapInputs(inputs, (input, index) =>
    Object.entries(axes.at(index) ?? {}).reduce((tensor, [axis, name]) => {
      const size = tensor.size(Number(axis));
      const resizes = size > 16 ? LONG_RESIZES : SHORT_RESIZES;
      const [factor, offset] = resizes[(attempt + names.indexOf(name)) % resizes.length];
      const positions = arange(Math.max(1, Math.round(factor * size) + offset), { device: tensor.device });
      return tensor.indexSelect(Number(axis), positions.remainder(size));
    }, input),
  );
}

function differs(node: Node | undefined, what: string): CaptureError {
  return new RigidModelError(
    `${what} in ${describeScope(node?.scope ?? '')} depends on the input's size in a way that a graph cannot follow.`,
    ` ${REMEDY}`,
  );
}

/** Adds the other runs' shapes and numbers to the first run's graph. */
function mergeRuns([graph, ...others]: Graph[]): Graph {
  const mergeValue = (value: Value, peers: Value[], node?: Node): Value => {
    if (value.shapes.length > 1) return value;
    const { constant, name } = value;
    const isSame = (peer: Value): boolean =>
      peer.constant !== undefined &&
      constant !== undefined &&
      (name ? peer.name === name : constant.equal(peer.constant));
    if (constant && !peers.every(isSame)) throw differs(node, 'A tensor made from JavaScript data');
    if (peers.some((peer) => peer.rank !== value.rank)) throw differs(node, 'The number of dimensions');
    value.shapes.push(...peers.map((peer) => peer.shapes[0]));
    // They would keep a weight's memory until the next collection.
    for (const peer of peers) peer.constant?.dispose();
    return value;
  };
  const merge = (arg: Argument, peers: Argument[], node: Node): Argument => {
    if (arg instanceof Value && peers.every((peer) => peer instanceof Value)) {
      return mergeValue(arg, peers, node);
    }
    if (typeof arg === 'number' && peers.every((peer) => typeof peer === 'number')) {
      return Varying.of([arg, ...peers]);
    }
    if (Array.isArray(arg) && peers.every((peer) => Array.isArray(peer) && peer.length === arg.length)) {
      return arg.map((item, index) =>
        merge(
          item,
          peers.map((peer) => (peer as Argument[])[index]),
          node,
        ),
      );
    }
    if (peers.every((peer) => peer === arg)) return arg;
    throw differs(node, `An argument of ${node.kind}`);
  };

  graph.inputs.forEach((input, index) =>
    mergeValue(
      input,
      others.map((other) => other.inputs[index]),
    ),
  );
  graph.nodes.forEach((node, index) => {
    const peers = others.map((other) => other.nodes[index]);
    if (peers.some((peer) => peer?.operator !== node.operator)) throw differs(node, 'A loop or a branch');
    node.args = merge(
      node.args,
      peers.map((peer) => peer.args),
      node,
    ) as Argument[];
    merge(
      node.outputs,
      peers.map((peer) => peer.outputs),
      node,
    );
  });
  if (others.some((other) => other.nodes.length !== graph.nodes.length)) {
    throw differs(graph.nodes.at(-1), 'A loop or a branch');
  }
  return graph;
}

/** The graph of the model in eval mode, for inputs like the sample but of any size along `axes`. */
export function captureGraph(model: Module, sample: Inputs, axes: DynamicAxes, forward?: Forward): Graph {
  // Distinct handles, in case one tensor was passed as two inputs.
  const inputs = mapInputs(sample, (input) => input.detach());
  if (tensorsIn(inputs).some((input) => input.numel() === 0)) {
    throw new CaptureError('The sample input is empty. Pass at least one example.');
  }
  return inEvalMode(model, () => {
    // A first pass settles fused blocks. It must not calibrate anything on the sample.
    if (quantizerMode() !== 'bypassed' && model.modules().some((module) => module.isQuantizer)) {
      untracked(() => withQuantizers('strict', () => void runModel(model, inputs)));
    }
    const runs = [recordGraph(model, inputs, 0, forward)];
    const selects = runs[0].nodes.some((node) => traitsOf(node.kind).selects?.(node));
    if (!selects && axes.every((named) => Object.keys(named).length === 0)) return runs[0];
    let failure: unknown;
    for (let attempt = 0; attempt < SHORT_RESIZES.length && runs.length <= EXTRA_RUNS; attempt++) {
      try {
        runs.push(recordGraph(model, resized(inputs, axes, attempt), runs.length, forward));
      } catch (error) {
        failure ??= error;
      }
    }
    if (runs.length > EXTRA_RUNS) return mergeRuns(runs);
    if (failure instanceof TooFewSelectedError) throw failure;
    throw new RigidModelError(
      `The model does not run when its dynamic axes change size: ${messageOf(failure).split('\n')[0]}`,
      '\nSet dynamicAxes to those that may vary, or to {}.',
    );
  });
}

/**
 * Captures along the axes that the model can vary, where the caller named none. A file's program has its sizes
 * built in or not, which its user cannot change; so it falls back to fewer axes, and says so.
 */
export function captureFlexibly(model: Module, sample: Inputs): { graph: Graph; axes: DynamicAxes } {
  const tensors = tensorsIn(sample);
  const usual = defaultDynamicAxes(tensors);
  const { isImported, dynamicAxes } = abilitiesOf(model);
  const batchOnly = usual.map(({ 0: batch }): DynamicAxes[number] => (batch ? { 0: batch } : {}));
  const stated = dynamicAxes?.(sample) ?? usual;
  const choices = uniqueBy(
    isImported ? [stated, batchOnly, tensors.map(() => ({}))] : [usual],
    JSON.stringify,
  );
  let cause: string | undefined;
  for (const axes of choices) {
    try {
      const graph = captureGraph(model, sample, axes);
      const varies = axes.some((named) => 0 in named) ? 'any batch size, but otherwise only' : 'only';
      if (cause) warn(`the result takes ${varies} inputs of the sample's shape. ${cause}`);
      return { graph, axes };
    } catch (error) {
      if (!(error instanceof RigidModelError) || axes === choices.at(-1)) throw error;
      cause ??= error.problem;
    }
  }
  throw new Error('There is always a last choice.');
}
