// Makes a model of a rewritten graph: layers where it has weights, and steps that call operators elsewhere.
import { printable } from '../../../common/errors.js';
import { present } from '../../../common/objects.js';
import type { WeightUse } from '../../../nn/abilities.js';
import { splitName } from '../../../nn/names.js';
import { isFloat } from '../../../tensor/dtype.js';
import { asTensor, type Tensor } from '../../../tensor/tensor.js';
import { type GraphModel, place } from '../../program/graph-model.js';
import type { ScriptModule } from '../../program/script-module.js';
import type { Body, Step } from '../../program/steps.js';
import type { Constants } from './constants.js';
import { isLearned, type Raised, Raiser } from './layers.js';
import { isChosen, layerNameOf, NameBook } from './names.js';
import { type ImportedGraph, type ImportedNode, Links } from './node.js';
import { CONTROL_OPERATORS } from './operators/control.js';
import { withConstant } from './operators/indexing.js';
import { OPERATORS } from './operators/table.js';

/** For operators that are no layer here: the positions of the inputs that they multiply, and how. */
const FACTORS: Partial<Record<string, [positions: number[], use: WeightUse]>> = {
  MatMul: [[0, 1], 'product'],
  Gemm: [[0, 1], 'product'],
  Conv: [[1], 'product'],
  ConvTranspose: [[1], 'product'],
  Einsum: [[0, 1, 2], 'alone'],
  LSTM: [[1, 2], 'alone'],
  GRU: [[1, 2], 'alone'],
  RNN: [[1, 2], 'alone'],
};
/** Their float inputs are settings. */
const TAKES_SETTINGS = /Quant|^Round.|^(Resize|Upsample|Clip|Pow)$/;
/** The ids in these operators' results are their first input's. */
const KEEPS_IDS = ['Cast', 'Reshape', 'Gather', 'Slice', 'Squeeze', 'Unsqueeze'];

const labelOf = ({ op, name }: ImportedNode): string => printable(name ? `${op} '${name}'` : op);

/** Builds one model. */
export class Assembler {
  private readonly names = new NameBook();
  private readonly raiser: Raiser;
  /** For each value that ends a convolution's block so far, that block's modules. */
  private readonly chains = new Map<string, string[]>();

  constructor(
    private readonly model: GraphModel,
    private readonly constants: Constants,
  ) {
    this.raiser = new Raiser(constants);
  }

  private layerStep(
    { layer, input, nodes, sources, prepare }: Raised,
    wanted?: string,
  ): Step & { name: string } {
    const origins = sources.flatMap((source) => this.constants.get(source)?.origin ?? []);
    const name = this.names.claim(wanted ?? layerNameOf(nodes[0], origins));
    place(this.model, name, layer);
    return {
      name,
      label: `layer '${name}'`,
      inputs: [input],
      outputs: present(nodes.at(-1)).outputs.slice(0, 1),
      run: ([x], runner) => [runner.callLayer(name, prepare?.(asTensor(x)) ?? asTensor(x))],
    };
  }

  private noteIds({ layer, input }: Raised, links: Links): void {
    let source = input;
    for (let node = links.madeBy(source, ...KEEPS_IDS); node; node = links.madeBy(source, ...KEEPS_IDS)) {
      [source] = node.inputs;
    }
    const spec = this.model.graph.inputs.find(({ name }) => name === source);
    if (spec) spec.idCount = Math.min(spec.idCount ?? Infinity, layer.parameters()[0].size(0));
  }

  /** The layer at this node, with the ReLU that ends its block; or nothing. */
  private layerSteps(node: ImportedNode, links: Links, taken: Set<ImportedNode>): Step[] | undefined {
    const raised = this.raiser.raise(node, links);
    if (!raised) return undefined;
    const { graph } = this.model;
    this.bind(raised.input, node);
    const step = this.layerStep(raised);
    for (const own of raised.nodes) taken.add(own);
    if (node.op === 'Gather') this.noteIds(raised, links);
    if (['MatMul', 'Gemm', 'Conv'].includes(node.op)) graph.head = step.name;
    if (node.op === 'Conv') graph.chains.push([]);
    const before = node.op === 'BatchNormalization' ? this.chains.get(raised.input) : undefined;
    const chain = node.op === 'Conv' ? graph.chains.at(-1) : before;
    if (!chain) return [step];
    chain.push(step.name);
    this.chains.delete(raised.input);
    if (node.op === 'Conv') this.chains.set(step.outputs[0], chain);
    const relu = this.raiser.reluAfter(present(raised.nodes.at(-1)), links);
    if (!relu) return [step];
    const reluStep = this.layerStep(relu, `${chain[0]}_relu`);
    taken.add(relu.nodes[0]);
    chain.push(reluStep.name);
    return [step, reluStep];
  }

  /** Makes a constant that an operator reads a parameter, if it looks trained. */
  private bind(value: string, node?: ImportedNode, position: number = 0): void {
    const { members, constants } = this.model.graph;
    const constant = this.constants.get(value);
    if (!constant || members.has(value)) return;
    const { tensor, origin } = constant;
    const [positions = [], use = 'alone'] = FACTORS[node?.op ?? ''] ?? [];
    const isWeight = positions.includes(position) && tensor.ndim > 1;
    const mayBeTrained = node && !TAKES_SETTINGS.test(node.op) && (isChosen(origin) || positions.length > 0);
    if (!mayBeTrained || !isFloat(tensor.dtype) || tensor.numel() < 2 || !isLearned(tensor)) {
      constants.set(value, tensor.keep());
      return;
    }
    const role =
      ['weight', ...(use === 'alone' ? ['weight_ih', 'weight_hh'] : ['weight', 'bias'])].at(position) ??
      'bias';
    const name = this.names.claim(isChosen(origin) ? origin : `${layerNameOf(node, [])}.${role}`, true);
    const owner = place(this.model, name, this.raiser.weightOf(constant)) as ScriptModule;
    if (isWeight) owner.weightUses[splitName(name)[1]] = use;
    members.set(value, name);
  }

  private operatorStep(node: ImportedNode): Step {
    for (const [position, value] of node.inputs.entries()) this.bind(value, node, position);
    const common = { label: labelOf(node), inputs: node.inputs, outputs: node.outputs };
    const control = CONTROL_OPERATORS[node.op];
    if (control) {
      const bodies = new Map(node.bodies.map((graph) => [graph, this.bodyOf(graph)]));
      return {
        ...common,
        run: (args, runner) =>
          control(node, (name, inputs) => runner.run(present(bodies.get(node.get(name))), inputs), args),
      };
    }
    const operator =
      withConstant(
        node,
        node.inputs.map((name) => this.model.graph.constants.get(name)),
      ) ?? OPERATORS[node.op];
    const givesSequence = /^Sequence(?!At|Length)|ToSequence$/.test(node.op);
    return {
      ...common,
      run(args) {
        const result = operator(node, ...(args as Tensor[]));
        return givesSequence || node.op === 'Identity' || !Array.isArray(result) ? [result] : result;
      },
    };
  }

  bodyOf(graph: ImportedGraph): Body {
    const links = new Links(graph);
    const taken = new Set<ImportedNode>();
    const steps = graph.nodes.flatMap((node) =>
      taken.has(node) ? [] : (this.layerSteps(node, links, taken) ?? this.operatorStep(node)),
    );
    for (const value of graph.outputs) this.bind(value);
    return { inputs: graph.inputs, steps, outputs: graph.outputs };
  }
}
