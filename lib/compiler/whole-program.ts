// A model as one program of the runtime's, with nothing left for libtorch.
import { highestLevels } from '../algorithms/quantization/dynamic.js';
import { listSome } from '../common/errors.js';
import { range } from '../common/numbers.js';
import { uniqueBy } from '../common/objects.js';
import { captureGraph } from '../graph/capture.js';
import { GraphEditor } from '../graph/editor.js';
import { foldConstants } from '../graph/fold.js';
import {
  CaptureError,
  describeScope,
  type Graph,
  leavesOf,
  type Node,
  outputsOf,
  type Value,
  valuesIn,
} from '../graph/graph.js';
import { traitsOf } from '../graph/operators/table.js';
import { abilitiesOf } from '../nn/abilities.js';
import { type Inputs, mapInputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import type { RuntimeProgram } from '../runtime/format/program.js';
import { tensorsIn } from '../tensor/scope.js';
import { isTensor, type Tensor } from '../tensor/tensor.js';
import { fuseAttention } from './attention.js';
import type { RuleContext } from './layers.js';
import { withLinears } from './products.js';
import { NoRuntimeStepError } from './refusal.js';
import { repeatedRowsOf, take } from './rules.js';
import { Section } from './section.js';
import { exitOf } from './sections.js';

/** The section, and the nodes that did not fit though their inputs were there. */
function attempt(
  graph: Graph,
  context: RuleContext,
  planeRank: number,
): { section: Section; refused: Node[] } {
  const editor = new GraphEditor(graph);
  const section = new Section(editor);
  for (const input of graph.inputs) {
    const isPlanes = input.rank === planeRank && section.enterPlanes(input);
    if (!isPlanes && !section.enterRows(input)) {
      throw new NoRuntimeStepError('its inputs differ in their first dimension');
    }
  }
  const isReady = (value: Value): boolean =>
    (value.constant ?? section.find(value) ?? repeatedRowsOf(editor, value)) !== undefined;
  const refused = graph.nodes.filter((node) => {
    const { runsAs, postOps } = traitsOf(node.kind);

    if (!runsAs && !postOps) return true;
    if (repeatedRowsOf(editor, node.outputs[0])) return false;
    return valuesIn(node.args).every(isReady) && !take(section, node, context);
  });
  return { section, refused };
}

/** A program runs each item by itself, so a file that was written for batches of one serves too. */
function captureByItem(model: Module, sample: Inputs): Graph {
  try {
    return captureGraph(
      model,
      sample,
      tensorsIn(sample).map(() => ({ 0: 'batch' })),
    );
  } catch (error) {
    if (!(error instanceof CaptureError) || !abilitiesOf(model).isImported) throw error;
    try {
      return captureGraph(
        model,
        mapInputs(sample, (input) => input.narrow(0, 0, 1)),
        [],
      );
    } catch {
      throw error;
    }
  }
}

function namesOf(given: string[][], plain: string): string[] {
  return given.map((path) => {
    if (path.length > 0 && !/^\d/.test(path[0])) return path.join('.');
    return given.length === 1 ? plain : `${plain}_${path.join('_')}`;
  });
}

/**
 * For inputs like `sample`, of any batch size. With `quantizesAll`, float layers become int8 too.
 * Its tensors belong to the caller's scope.
 */
export function wholeProgramOf(model: Module, sample: Inputs, quantizesAll: boolean): RuntimeProgram<Tensor> {
  const given = leavesOf(sample, isTensor);
  if (given.some(([, { dtype, ndim }]) => dtype !== 'float32' || ndim < 2)) {
    throw new NoRuntimeStepError('it takes other inputs than batches of float32 arrays');
  }
  const captured = withLinears(captureByItem(model, sample));
  const context = {
    sources: new GraphEditor(captured),
    highestLevelOf: highestLevels(model, quantizesAll),
    taken: new Set<Node>(),
  };
  const graph = fuseAttention(foldConstants(captured, () => false));
  // Images mostly have their channels first, and sequences last. The other way round is tried second.
  const usual = attempt(graph, context, 4);
  const other = usual.refused.length > 0 ? attempt(graph, context, 3) : usual;
  const { section, refused } = other.section.nodes.size > usual.section.nodes.size ? other : usual;
  if (refused.length > 0) {
    const kinds = uniqueBy(refused, ({ kind }) => kind).map(
      ({ kind, scope }) => `${kind} in ${describeScope(scope)}`,
    );
    throw new NoRuntimeStepError(`it has no step for ${listSome(kinds)}`);
  }

  const inputNames =
    abilitiesOf(model).inputNames?.(sample) ??
    namesOf(
      given.map(([path]) => path),
      'input',
    );
  const inputSteps = section.steps.filter(({ op }) => op === 'input');
  for (const [index, step] of inputSteps.entries()) {
    step.name = inputNames[graph.inputs.indexOf(section.inputs[index])];
  }
  const results = outputsOf(graph);
  const outputNames =
    abilitiesOf(model).outputNames ??
    namesOf(
      results.map(([path]) => path),
      'output',
    );
  const outputs = results.map(([, value], index) => {
    const name = outputNames[index];
    const exit = section.find(value) && exitOf(section, value);
    if (!exit || !section.hasItemsFirst(value) || String(exit.order) !== String(range(value.rank))) {
      throw new NoRuntimeStepError(`its result '${name}' is not laid out by item`);
    }
    return { name, shape: value.shapes[0].slice(1), step: exit.step, features_first: exit.features_first };
  });
  const inputs = given.map(([, { shape }], index) => ({ name: inputNames[index], shape: shape.slice(1) }));
  const signature = { inputs, outputs: outputs.map(({ name, shape }) => ({ name, shape })) };
  return {
    signature,
    steps: section.steps,
    outputs: outputs.map(({ step, features_first }) => ({ step, features_first })),
  };
}
