// From a graph's nodes to a program's steps.
import { printable } from '../../common/errors.js';
import { mapValues } from '../../common/objects.js';
import { noGrad } from '../../tensor/scope.js';
import { asTensor, Tensor } from '../../tensor/tensor.js';
import type { Body, Runner, Step } from '../program/steps.js';
import { type Given, namesIn, resolved } from './arguments.js';
import { callOf } from './calls.js';
import { type ReadGraph, type ReadNode, readsOf } from './nodes.js';

/** Takes functions that run the node's graphs, and its other arguments in order. */
type HigherOrder = (bodies: ((inputs: unknown[]) => unknown[])[], ...args: unknown[]) => unknown[];

const holds = (condition: unknown): boolean =>
  Boolean(condition instanceof Tensor ? condition.item() : condition);

const whileLoop: HigherOrder = ([condition, body], first, others) => {
  let carried = first as unknown[];
  while (holds(condition([...carried, ...(others as unknown[])])[0])) {
    carried = body([...carried, ...(others as unknown[])]);
  }
  return carried;
};

const HIGHER_ORDER: Partial<Record<string, HigherOrder>> = {
  'torch.ops.higher_order.cond': ([yes, no], condition, operands) =>
    (holds(condition) ? yes : no)(operands as unknown[]),
  'torch.ops.higher_order.while_loop': whileLoop,
  'torch.ops.higher_order.wrap_with_set_grad_enabled': ([body], isEnabled, ...inputs) =>
    isEnabled ? body(inputs) : noGrad(() => body(inputs)),
  // The caller chooses the precision here, so the file's autocast is not applied.
  'torch.ops.higher_order.wrap_with_autocast': ([body], ...args) => body(args.slice(4)),
};

/** The targets in a graph that cannot be run. */
export function missingIn({ nodes }: ReadGraph): string[] {
  return nodes.flatMap(({ target, bodies }) => [
    ...(Object.hasOwn(HIGHER_ORDER, target) || callOf(target)
      ? []
      : [target.replace(/^torch\.ops\.|\.default$/g, '')]),
    ...bodies.flatMap(missingIn),
  ]);
}

function stepOf(node: ReadNode): Step {
  const higherOrder = HIGHER_ORDER[node.target];
  const bodies = node.bodies.map((graph) => bodyOf(graph, () => undefined));
  const call = callOf(node.target);
  const run = (values: unknown[], runner: Runner): unknown[] => {
    const remaining = values.values();
    const args = mapValues(node.args, (given) => resolved(given, remaining));
    if (!higherOrder) return [call?.(args)].flat(2);
    return higherOrder(
      bodies.map((body) => (inputs) => runner.run(body, inputs)),
      ...Object.values(args),
    );
  };
  const place = node.module ? ` in '${node.module}'` : '';
  return {
    label: printable(`${node.kind || node.target}${place}`),
    inputs: readsOf(node),
    outputs: node.outputs,
    run,
  };
}

/** Results may be plain values too, so one more step makes them all. */
function resultsStep(results: Given[]): Step {
  return {
    label: 'result',
    inputs: namesIn(results),
    outputs: results.map((_, at) => `result ${at}`),
    run: (values) => resolved(results, values.values()) as unknown[],
  };
}

/** `layerAt` names the layer that a node stands for, if any. */
export function bodyOf(
  { inputs, nodes, outputs }: ReadGraph,
  layerAt: (node: ReadNode) => { name: string; input: string } | undefined,
): Body {
  const steps = nodes.map((node): Step => {
    const layer = layerAt(node);
    if (!layer) return stepOf(node);
    const { name, input } = layer;
    return {
      label: printable(`layer '${name}'`),
      inputs: [input],
      outputs: node.outputs,
      run: ([x], runner) => [runner.callLayer(name, asTensor(x))],
    };
  });
  const last = resultsStep(outputs);
  return { inputs, steps: [...steps, last], outputs: last.outputs };
}
