// Branches and loops.
import { range } from '../../../../common/numbers.js';
import { empty, stack, tensor } from '../../../../tensor/create.js';
import { asTensor, type Tensor } from '../../../../tensor/tensor.js';
import { sizesAsTensor } from '../../../program/expansions.js';
import type { ImportedNode } from '../node.js';

/** `run` takes the name of the attribute that holds a graph, and that graph's inputs. */
type ControlOperator = (
  node: ImportedNode,
  run: (body: string, inputs: unknown[]) => unknown[],
  args: unknown[],
) => unknown[];

const numberIn = (value: unknown, fallback: number): number =>
  value === undefined ? fallback : asTensor(value).item();

/** Each output's values from all rounds, in order. */
function byOutput(rounds: unknown[][], count: number): Tensor[][] {
  return range(count).map((output) => rounds.map((results) => asTensor(results[output])));
}

const loop: ControlOperator = (node, run, [limit, condition, ...first]) => {
  const most = numberIn(limit, Infinity);
  const rounds: unknown[][] = [];
  let goesOn = condition ?? tensor(true);
  let carried = first;
  // With a count and no condition, the body's own is ignored.
  while (
    rounds.length < most &&
    ((limit !== undefined && condition === undefined) || numberIn(goesOn, 1) !== 0)
  ) {
    const [next, ...results] = run('body', [sizesAsTensor([rounds.length]).reshape([]), goesOn, ...carried]);
    goesOn = asTensor(next);
    carried = results.slice(0, first.length);
    rounds.push(results.slice(first.length));
  }
  const gathered = byOutput(rounds, node.outputs.length - first.length);
  return [...carried, ...gathered.map((values) => (values.length > 0 ? stack(values) : empty([0])))];
};

const scan: ControlOperator = (node, run, args) => {
  const stateCount = args.length - node.number('num_scan_inputs');
  const setting = (name: string, at: number): number => node.numbers(`scan_${name}`, []).at(at) ?? 0;
  const sequences = args.slice(stateCount).map((input, at) => {
    const items = asTensor(input).unbind(setting('input_axes', at));
    return setting('input_directions', at) ? items.reverse() : items;
  });
  let states = args.slice(0, stateCount);
  const rounds = sequences[0].map((_, time) => {
    const results = run('body', [...states, ...sequences.map((items) => items[time])]);
    states = results.slice(0, stateCount);
    return results.slice(stateCount);
  });
  const outputs = byOutput(rounds, node.outputs.length - stateCount).map((values, at) =>
    stack(setting('output_directions', at) ? values.reverse() : values, setting('output_axes', at)),
  );
  return [...states, ...outputs];
};

/** The operators that run graphs of their own. */
export const CONTROL_OPERATORS: Partial<Record<string, ControlOperator>> = {
  If: (_, run, [condition]) => run(numberIn(condition, 0) ? 'then_branch' : 'else_branch', []),
  Loop: loop,
  Scan: scan,
};
