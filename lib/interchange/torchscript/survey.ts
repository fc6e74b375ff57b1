// Follows a file's code through all its branches without running it, to see what it does with parameters and inputs.
import { toList } from '../../common/objects.js';
import { kindOf } from '../../graph/graph.js';
import { traitsOf } from '../../graph/operators/table.js';
import { hasClass } from '../../match/modules.js';
import type { WeightUse } from '../../nn/abilities.js';
import { Module } from '../../nn/module.js';
import { Parameter } from '../../nn/parameter.js';
import { resolveOperator } from '../../tensor/dispatch.js';
import type { Block, ScriptNode } from '../program/program.js';
import { attributeOf, ScriptModule } from '../program/script-module.js';

/** What a value may be, be a view of, or hold: modules, parameters, and inputs by their positions. */
type Sources = readonly (Module | Parameter | number)[];

/** Their results are, or hold, their arguments. */
const PASSES_ON = /^(prim::(List|Tuple|unchecked_cast)|aten::(__getitem__|list|type_as|clone|cat)$)/;
const MOST_DEPTH = 200;

/** What a file's code does. */
export class Survey {
  readonly weights = new Map<Parameter, WeightUse>();
  /** The weight of the last product. */
  last: Parameter | undefined;
  /** For each input that holds ids, the rows of the table that they are looked up in. */
  readonly idCounts = new Map<number, number>();
  private depth = 0;

  constructor(root: ScriptModule) {
    for (const [name, { parameters }] of Object.entries(root.program.methods).reverse()) {
      this.call(
        root,
        name,
        parameters.slice(1).map((_, position) => (name === 'forward' ? [position] : [])),
      );
    }
  }

  private call(module: Module, name: string, args: Sources[]): Sources {
    if (!(module instanceof ScriptModule)) {
      if (hasClass(module, /^Conv/)) this.last = module.parameters().at(0);
      return [];
    }
    const { methods } = module.program;
    if (!Object.hasOwn(methods, name) || this.depth > MOST_DEPTH) return [];
    this.depth++;
    const [result = []] = this.follow(methods[name].body, [[module], ...args], []);
    this.depth--;
    return result;
  }

  private follow(block: Block, inputs: Sources[], frame: Sources[]): Sources[] {
    for (const [index, id] of block.inputs.entries()) frame[id] = inputs[index] ?? [];
    for (const node of block.nodes) {
      const results = this.resultsOf(
        node,
        node.inputs.map((id) => frame[id] ?? []),
        frame,
      );
      for (const [index, id] of node.outputs.entries()) frame[id] = results[index] ?? results[0] ?? [];
    }
    return block.outputs.map((id) => frame[id] ?? []);
  }

  private resultsOf(node: ScriptNode, args: Sources[], frame: Sources[]): Sources[] {
    const [first = [], ...rest] = args;
    const modules = first.filter((source) => source instanceof Module);
    switch (node.kind) {
      case 'prim::GetAttr': {
        const members = modules.flatMap((module) => toList(attributeOf(module, String(node.value))));
        return [members.filter((member) => member instanceof Module || member instanceof Parameter)];
      }
      case 'prim::CallMethod':
        return [modules.flatMap((module) => this.call(module, String(node.value), rest))];
      case 'prim::CallFunction':
        return this.follow(node.blocks[0], rest, []);
      case 'prim::If': {
        const [yes, no] = node.blocks.map((block) => this.follow(block, [], frame));
        return yes.map((sources, index) => [...new Set([...sources, ...no[index]])]);
      }
      case 'prim::Loop':
        return this.follow(node.blocks[0], rest, frame).slice(1);
      default:
        if (PASSES_ON.test(node.kind)) return [[...new Set(args.flat())]];
        return node.overload === undefined
          ? []
          : [this.operator(`${node.kind}.${node.overload}`, node.types, args)];
    }
  }

  private operator(name: string, types: string[], args: Sources[]): Sources {
    const { factors, runsAs } = traitsOf(kindOf({ name }));
    if (!factors) return types[0] === 'Tensor' && (runsAs === 'identity' || isView(name)) ? args[0] : [];
    const { parameters } = resolveOperator(name);
    const named = parameters.flatMap(({ name: key }, at) => (factors.includes(key) ? [args[at] ?? []] : []));
    const weights = named
      .flat()
      .filter((source) => source instanceof Parameter)
      .filter(({ ndim }) => ndim > 1);
    for (const weight of weights) {
      this.weights.set(weight, named.length > 1 ? 'product' : (this.weights.get(weight) ?? 'alone'));
    }
    if (named.length > 1) this.last = weights.at(-1) ?? this.last;
    const ids = args[parameters.findIndex(({ name: key }) => key === 'indices')] ?? [];
    for (const source of weights.length > 0 ? ids : []) {
      if (typeof source === 'number') this.idCounts.set(source, weights[0].size(0));
    }
    return [];
  }
}

/** Some of TorchScript's own operators have no schema to ask. */
function isView(name: string): boolean {
  try {
    return resolveOperator(name).returnsView;
  } catch {
    return false;
  }
}
