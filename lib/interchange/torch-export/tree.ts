// A program's modules: which are layers of our own, and which weights the others have.
import { getOrAdd, mapValues, present } from '../../common/objects.js';
import { traitsOf } from '../../graph/operators/table.js';
import type { Module } from '../../nn/module.js';
import { splitName } from '../../nn/names.js';
import { Parameter } from '../../nn/parameter.js';
import type { Tensor } from '../../tensor/tensor.js';
import { type GraphModel, place } from '../program/graph-model.js';
import { ScriptModule } from '../program/script-module.js';
import { Float, type Given, namesIn, Reference } from './arguments.js';
import { layerFor } from './layers.js';
import { type Classes, type ReadGraph, type ReadNode, readsOf } from './nodes.js';

/** The runtime's rules for the operators that only view their input, and the others that do. */
const VIEWS =
  /^(t|permute|transpose|view|reshape|expand|split|split_with_sizes|chunk|slice|select|to|alias|clone|contiguous|unsqueeze|squeeze)$/;

/** A call that a layer takes over. */
interface LayerCall {
  name: string;
  input: string;
}

/** Builds the tree of one model. `state` has its parameters and buffers by name. */
export class Tree {
  readonly calls = new Map<ReadNode, LayerCall>();
  private readonly layers = new Map<string, { layer: Module; settings: string }>();
  private readonly tensorsByModule = new Map<string, Record<string, Tensor>>();
  private readonly parents = new Set<string>();
  private readonly readers = new Map<string, number>();
  private readonly makers = new Map<string, ReadNode>();

  constructor(
    private readonly model: GraphModel,
    private readonly graph: ReadGraph,
    private readonly state: ReadonlyMap<string, Tensor>,
    private readonly classes: Classes,
  ) {
    for (const [name, tensor] of state) {
      const [module, key] = splitName(name);
      getOrAdd(this.tensorsByModule, module, (): Record<string, Tensor> => ({}))[key] = tensor;
    }
    for (const name of [...this.tensorsByModule.keys(), ...classes.keys()]) {
      for (let [parent] = splitName(name); parent !== ''; [parent] = splitName(parent)) {
        this.parents.add(parent);
      }
    }
    for (const name of [...graph.nodes.flatMap(readsOf), ...namesIn(graph.outputs)]) {
      this.readers.set(name, (this.readers.get(name) ?? 0) + 1);
    }
    for (const node of graph.nodes) for (const name of node.outputs) this.makers.set(name, node);
  }

  private tensorOf(value: string): Tensor | undefined {
    return this.state.get(this.model.graph.members.get(value) ?? '');
  }

  /** The module that made the call; or else the one whose weight it has, where a parent uses that. */
  private candidatesFor(node: ReadNode): string[] {
    const [weight = ''] = namesIn(node.args.weight ?? null);
    const [owner] = splitName(this.model.graph.members.get(weight) ?? '');
    return [node.module, owner].filter((name) => name !== '' && !this.parents.has(name));
  }

  private raise(node: ReadNode): void {
    const inputs = readsOf(node).filter((name) => !this.tensorOf(name));
    const [input] = inputs;
    // Our layers leave their input as it is, which others could notice.
    const writes =
      node.target.includes('_.') &&
      (this.readers.get(input) !== 1 || VIEWS.test(this.makers.get(input)?.kind ?? ''));
    if (
      inputs.length !== 1 ||
      writes ||
      namesIn(node.args[node.kind === 'embedding' ? 'indices' : Object.keys(node.args)[0]])[0] !== input
    ) {
      return;
    }
    const plain = (given: Given): unknown => (given instanceof Float ? given.float : given);
    const args = mapValues(node.args, (given) =>
      given instanceof Reference ? this.tensorOf(given.name) : plain(given),
    );
    const settings = JSON.stringify([
      node.kind,
      mapValues(node.args, (given) => (given instanceof Reference ? '' : given)),
    ]);
    for (const name of this.candidatesFor(node)) {
      const layer = layerFor(node.kind, args, {
        className: this.classes.get(name) ?? '',
        tensors: this.tensorsByModule.get(name) ?? {},
      });
      if (layer && getOrAdd(this.layers, name, () => ({ layer, settings })).settings === settings) {
        this.calls.set(node, { name, input });
        return;
      }
    }
  }

  /** The members that a value is, or is a view of. */
  private membersBehind(value: string): string[] {
    const member = this.model.graph.members.get(value);
    const maker = this.makers.get(value);
    if (member !== undefined) return [member];
    return maker && VIEWS.test(maker.kind) ? this.membersBehind(readsOf(maker)[0]) : [];
  }

  private noteWeights(node: ReadNode): void {
    const factors = (traitsOf(node.kind).factors ?? []).filter((key) => key in node.args);
    const names = factors
      .flatMap((key) => namesIn(node.args[key]))
      .flatMap((value) => this.membersBehind(value));
    for (const name of names.filter(
      (own) => this.state.get(own) instanceof Parameter && present(this.state.get(own)).ndim > 1,
    )) {
      const [ownerName, key] = splitName(name);
      const owner = this.model.getSubmodule(ownerName);
      if (owner instanceof ScriptModule) owner.weightUses[key] = factors.length > 1 ? 'product' : 'alone';
      if (factors.length > 1) this.model.graph.head = this.calls.get(node)?.name ?? ownerName;
    }
    const ids = this.model.graph.inputs.find(
      ({ name }) => name === this.sourceOf(namesIn(node.args.indices ?? null)[0]),
    );
    if (ids && names.length > 0) ids.idCount = this.state.get(names[0])?.size(0);
  }

  private sourceOf(value: string | undefined): string | undefined {
    const maker = this.makers.get(value ?? '');
    return maker && VIEWS.test(maker.kind) ? this.sourceOf(readsOf(maker)[0]) : value;
  }

  private noteChains(): void {
    const chains = new Map<string, string[]>();
    for (const [node, { name, input }] of this.calls) {
      const chain = node.kind.startsWith('conv') ? [] : chains.get(input);
      if (chain?.length === 0) this.model.graph.chains.push(chain);
      chain?.push(name);
      if (chain && this.readers.get(node.outputs[0]) === 1 && /^(conv|batch_norm)/.test(node.kind)) {
        chains.set(node.outputs[0], chain);
      }
    }
  }

  build(): void {
    const { model, graph } = this;
    for (const node of graph.nodes) this.raise(node);
    const classOf = (name: string): string | undefined => this.classes.get(name);
    for (const [name, tensor] of this.state) {
      const [module] = splitName(name);
      const own = this.layers.get(module);
      place(model, own ? module : name, own?.layer ?? tensor, classOf);
    }
    for (const [name, { layer }] of this.layers) place(model, name, layer, classOf);
    // Our batch norms count their batches themselves.
    const counts = (node: ReadNode): boolean => {
      const [module, key] = splitName(model.graph.members.get(readsOf(node)[0]) ?? '');
      return (
        node.kind === 'add' &&
        key === 'num_batches_tracked' &&
        this.layers.has(module) &&
        !this.readers.has(node.outputs[0])
      );
    };
    graph.nodes = graph.nodes.filter((node) => !counts(node));
    for (const node of graph.nodes) this.noteWeights(node);
    this.noteChains();
  }
}
