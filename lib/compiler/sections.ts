// Cuts a graph into sections that the runtime runs, with libtorch's operators between them.
import { argmax, product, range } from '../common/numbers.js';
import { present } from '../common/objects.js';
import { constantValue, createNode, GraphEditor } from '../graph/editor.js';
import { type Graph, type Node, Value, valuesIn, Varying, withoutDeadNodes } from '../graph/graph.js';
import { traitsOf } from '../graph/operators/table.js';
import type { EngineDescription } from '../runtime/engine/engine.js';
import {
  engineBytesOf,
  mapSteps,
  type LoadableModel,
  outlineOf,
  type RuntimeProgram,
} from '../runtime/format/program.js';
import type { Dtype, TensorBytes } from '../runtime/format/safetensors.js';
import { mapTensors, type Step, type StepOutput } from '../runtime/format/steps.js';
import { kernelSettings } from '../runtime/hosts/node-engine.js';
import { engineAddonNow } from '../setup/engine-addon.js';
import type { DType } from '../tensor/dtype.js';
import { native } from '../tensor/native.js';
import { tidy } from '../tensor/scope.js';
import { Tensor } from '../tensor/tensor.js';
import { take } from './rules.js';
import { Section } from './section.js';
import { contiguousStrides } from './strides.js';

/** How one Linear or convolution runs. */
export interface CompiledLayer {
  /** The module's name. */
  name: string;
  kernel: `${'sparse' | 'dense'} ${'fp32' | 'int8'}`;
  /** The share of a dense layer's products that it still computes. */
  workShare: number;
}

/** A value that leaves a section. */
export interface Exit extends StepOutput {
  value: Value;
  /** Its dimensions in the order that they lie in. */
  order: number[];
}

/** Steps with their tensors as bytes. */
export function stepsAsBytes(steps: readonly Step<Tensor>[]): Step<TensorBytes>[] {
  const dtypes: Partial<Record<DType, Dtype>> = { int8: 'I8', uint8: 'U8' };
  const bytesOf = (tensor: Tensor): TensorBytes => ({
    dtype: dtypes[tensor.dtype] ?? 'F32',
    shape: tensor.shape,
    bytes: tidy(() => tensor.detach().to('cpu').contiguous().bytes()),
  });
  return steps.map((step) => mapTensors(step, bytesOf));
}

/** A program as the executor loads it from memory. It holds no tensor. */
export function loadableOf(program: RuntimeProgram<Tensor>): LoadableModel {
  return { ...outlineOf(program), bytes: engineBytesOf(mapSteps(program, stepsAsBytes)) };
}

/** How a value of the section is written out. */
export function exitOf(section: Section, value: Value): Exit {
  const placed = section.settled(present(section.find(value)));
  const order = range(value.rank);
  if (section.liesAs(value, placed, contiguousStrides)) return { value, step: placed.step, order };
  if (section.isPlanes(value, placed)) return { value, step: placed.step, order, features_first: true };
  // A dimension has a stride that means something in each run where it is longer than 1.
  const longer = value.shapes.map((shape) => shape.filter((size) => size > 1).length);
  const strides = placed.strides[argmax(longer)];
  return { value, step: placed.step, order: order.sort((a, b) => strides[b] - strides[a]) };
}

function exitsOf(section: Section): Exit[] {
  const { editor, nodes } = section;
  const isNeeded = (value: Value): boolean =>
    editor.isResult(value) || editor.readersOf(value).some((reader) => !nodes.has(reader));
  return [...nodes].flatMap(({ outputs }) => outputs.filter(isNeeded)).map((value) => exitOf(section, value));
}

/** The nodes that give a flat result its value's shape. */
function shapingNodes(flat: Value, { value, order }: Exit): Node[] {
  const lying = new Value(
    'float32',
    value.shapes.map((shape) => order.map((axis) => shape[axis])),
  );
  const dims = range(value.rank).map((axis) => order.indexOf(axis));
  return [
    createNode('reshape', { self: flat, shape: lying.dims }, lying, ''),
    createNode('permute', { self: lying, dims }, value, ''),
  ];
}

function layersOf({ steps, groups }: Section, loaded: EngineDescription): CompiledLayer[] {
  return steps.flatMap(({ op, name, scales }, position) => {
    if (name === undefined || (op !== 'linear' && op !== 'depthwise')) return [];
    const workShare = Math.min(1, loaded.steps[position].workShare * (groups.get(position) ?? 1));
    return {
      name,
      kernel: `${workShare < 0.99 ? 'sparse' : 'dense'} ${scales ? 'int8' : 'fp32'}` as const,
      workShare,
    };
  });
}

/** Loads the section into the runtime, and gives the nodes that run it. */
function close(section: Section): { nodes: Node[]; layers: CompiledLayer[] } {
  const exits = exitsOf(section);
  if (exits.length === 0) return { nodes: [], layers: [] };
  const addon = engineAddonNow();
  const bytes = engineBytesOf({ steps: stepsAsBytes(section.steps), outputs: exits });
  const { handle, description } = addon.loadNow(bytes, {
    ...kernelSettings(),
    threads: 1,
    skipsChecksum: true,
  });
  const box = new Tensor(native().adoptSection(addon.entryOf(handle)));
  addon.free(handle);
  const flats = exits.map(
    ({ value }) =>
      new Value(
        'float32',
        value.shapes.map((shape) => [product(shape)]),
      ),
  );
  const args = {
    section: constantValue(box),
    inputs: section.inputs,
    items: Varying.of(present(section.items)),
    tokens: Varying.of(section.tokens ?? [1]),
    output_sizes: flats.map(({ dims }) => dims[0]),
  };
  const run = { ...createNode('sparsetorch::run_section', args, flats[0], ''), outputs: flats };
  const nodes = [run, ...exits.flatMap((exit, index) => shapingNodes(flats[index], exit))];
  return { nodes, layers: layersOf(section, JSON.parse(description) as EngineDescription) };
}

/** Replaces all that the runtime can run. A section starts at a layer, and ends where libtorch needs one of its values. */
export function withSections(graph: Graph, sources: GraphEditor): { graph: Graph; layers: CompiledLayer[] } {
  const editor = new GraphEditor(graph);

  const nodes: Node[] = [];
  const layers: CompiledLayer[] = [];
  const taken = new Set<Node>();
  const context = { sources, highestLevelOf: (): undefined => undefined, taken };
  let section = new Section(editor);
  const endSection = (): void => {
    const closed = close(section);
    nodes.push(...closed.nodes);
    layers.push(...closed.layers);
    for (const node of section.nodes) taken.add(node);
    section = new Section(editor);
  };
  const isMadeInSection = (value: Value): boolean => {
    const producer = editor.producerOf(value);
    return producer !== undefined && section.nodes.has(producer);
  };

  for (const node of graph.nodes) {
    if (taken.has(node) || take(section, node, context)) continue;
    const isLayer = ['linear', 'convolution'].includes(traitsOf(node.kind).runsAs ?? '');
    if (isLayer || valuesIn(node.args).some(isMadeInSection)) endSection();
    if (!isLayer || !take(section, node, context)) nodes.push(node);
  }
  endSection();
  return { graph: withoutDeadNodes({ ...graph, nodes }), layers };
}
