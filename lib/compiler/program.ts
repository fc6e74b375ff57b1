import { mapValues, present } from '../common/objects.js';
import { createNode, inputOf } from '../graph/editor.js';
import {
  type Argument,
  type Graph,
  type Node,
  outputsOf,
  type Structure,
  Value,
  Varying,
} from '../graph/graph.js';
import { SizeSolver } from '../graph/sizes.js';
import { dtypeCode } from '../tensor/dtype.js';
import { type Handle, type Instruction, native, type NativeProgram, type Operand } from '../tensor/native.js';
import { tidy } from '../tensor/scope.js';
import { Tensor } from '../tensor/tensor.js';

/** Constants and inputs must outlive a run unchanged, and a view must allow for another layout. */
export function replayable(node: Node): Node[] {
  if (/^(_unsafe_)?view$/.test(node.kind) && node.operator.parameters[1].name === 'size') {
    return [createNode('reshape', { self: inputOf(node), shape: node.args[1] }, node.outputs[0], node.scope)];
  }
  if (node.kind === 'view_as') {
    return [
      createNode('reshape_as', { self: inputOf(node), other: node.args[1] }, node.outputs[0], node.scope),
    ];
  }
  if (!node.operator.returnsSelf) return [node];
  const copy = new Value(inputOf(node).dtype, inputOf(node).shapes);
  return [
    createNode('clone', { self: inputOf(node) }, copy, node.scope),
    { ...node, args: node.args.with(0, copy) },
  ];
}

/** A graph as operator calls that the addon runs by itself. */
export class Program {
  private readonly program: NativeProgram;
  private readonly outputs: Structure<number>;

  constructor(graph: Graph) {
    const registers = new Map<Value, number>();
    const lastUses = new Map<number, number>();
    const sizes = new SizeSolver();
    const instructions: Instruction[] = [];
    const use = (value: Value): number => {
      const register = present(registers.get(value));
      lastUses.set(register, instructions.length);
      return register;
    };
    const define = (value: Value): number => {
      sizes.add(value);
      registers.set(value, registers.size);
      return use(value);
    };
    const operandOf = (arg: Argument, node: Node): Operand => {
      if (arg instanceof Value) {
        return arg.constant ? { constant: arg.constant.handle } : { register: use(arg) };
      }
      if (Array.isArray(arg)) return { items: arg.map((item) => operandOf(item, node)) };
      if (!(arg instanceof Varying)) return { constant: arg };
      const { axes, factor, offset, most = Number.MAX_SAFE_INTEGER } = sizes.solve(arg, node);
      return {
        registers: axes.map(({ value }) => use(value)),
        axes: axes.map(({ axis }) => axis),
        factor,
        offset,
        most,
      };
    };

    graph.inputs.forEach(define);
    const results = outputsOf(graph).map(([, value]) => value);
    const own = results.map((value) => (value.constant ? new Value(value.dtype, value.shapes) : value));
    const copies = results.flatMap((value, index) =>
      value.constant ? createNode('clone', { self: value }, own[index], '') : [],
    );
    for (const node of [...graph.nodes.flatMap(replayable), ...copies]) {
      instructions.push({
        operator: node.operator.id,
        operands: node.args.map((arg) => operandOf(arg, node)),
        results: node.outputs.map(define),
        dtypes: node.outputs.map(({ dtype }) => dtypeCode(dtype)),
        frees: [],
      });
    }
    const outputs = own.map(use);
    for (const [register, last] of lastUses) instructions.at(last)?.frees.push(register);
    this.program = native().createProgram(instructions, outputs, registers.size);
    let next = 0;
    this.outputs = mapLeaves(graph.outputs, () => next++);
  }

  private shaped(handles: Handle[]): unknown {
    return tidy(() => mapLeaves(this.outputs, (index) => new Tensor(handles[index]).contiguous()));
  }

  run(inputs: readonly Tensor[]): unknown {
    return this.shaped(
      native().runProgram(
        this.program,
        inputs.map(({ handle }) => handle),
      ),
    );
  }

  /** On a thread of Node's pool. */
  async start(inputs: readonly Tensor[]): Promise<unknown> {
    return this.shaped(
      await native().startProgram(
        this.program,
        inputs.map(({ handle }) => handle),
      ),
    );
  }
}

function mapLeaves<From extends Value | number, To>(
  structure: Structure<From>,
  convert: (leaf: From) => To,
): Structure<To> {
  if (structure === null) return null;
  if (structure instanceof Value || typeof structure === 'number') return convert(structure);
  if (Array.isArray(structure)) return structure.map((item) => mapLeaves(item, convert));
  return mapValues(structure as Record<string, Structure<From>>, (item) => mapLeaves(item, convert));
}
