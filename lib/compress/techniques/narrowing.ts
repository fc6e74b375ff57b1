// A narrower hidden size, which every layer gains from at once. An embedder gets a projection back to its teacher's space.
import { dynamicQuantizationOf, wordTableOf } from '../../algorithms/quantization/dynamic.js';
import { tensorsByName } from '../../algorithms/thinning/coupling.js';
import { featuresIn, HIDDEN_RUNS, keptRunsOf } from '../../algorithms/thinning/hidden-size.js';
import { fitLinear, type RefitBatch } from '../../algorithms/thinning/refit.js';
import { resizeTensor, selected } from '../../algorithms/thinning/surgery.js';
import { range } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { hiddenLayersOf } from '../../models/encoders/hidden-layers.js';
import { PROJECTION } from '../../models/encoders/pooling.js';
import type { TextInputs, TextModel } from '../../models/encoders/text-model.js';
import { familyOf } from '../../models/registry.js';
import { abilitiesOf } from '../../nn/abilities.js';
import { intercept } from '../../nn/hooks.js';
import { Linear } from '../../nn/linear.js';
import { provenanceOf } from '../../nn/provenance.js';
import { cat, zeros } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { discarding, untracked } from '../../tensor/scope.js';
import { asTensor, rowsOf, type Tensor } from '../../tensor/tensor.js';
import { multipliedWeights } from '../data/set-sizes.js';
import { release, sparseWeightsOf } from '../distiller.js';
import { pooledWidthOf } from '../students/new-student.js';
import { blueprintOf, rebuilt } from '../students/rebuild.js';
import { roundTableAnew } from './coded-table.js';
import { refitLayers, withRefitBatch } from './refitting.js';
import type { Technique } from './technique.js';

/** Kernels work on runs of outputs, and a wide table has a scale for each run of 64. */
const strideAt = (width: number): number => (width > 512 ? 64 : 32);
const NARROWEST = 128;
/** While a model has more than this share of its weights, thinning harms it several times less for the same saving. */
const MOST_LEFT = 0.4;

const widthOf = (model: TextModel): number => wordTableOf(model).size(1);

/** Every layer that has the hidden size must be known, and none may lose its blocks of zeros. */
function canBeNarrowed(model: TextModel): boolean {
  const width = widthOf(model);
  const isPlain = !familyOf(model.config, 'encoder').keepsHiddenSize && sparseWeightsOf(model).size === 0;
  const tensors = tensorsByName(model);
  const hasWidth = hiddenLayersOf(model).every(
    ({ name, role }) => present(tensors.get(`${name}.weight`)).size(role === 'writer' ? 0 : -1) % width === 0,
  );
  return isPlain && hasWidth && width > NARROWEST && width % strideAt(width) === 0;
}

/** The runs with the most of the states' energy. What the others carried can mostly be told from these. */
function strongestRuns(model: TextModel, count: number, inputs: TextInputs): number[] {
  return untracked(() => {
    const shares = zeros([widthOf(model)]);
    const norms = hiddenLayersOf(model).filter(({ role }) => role === 'norm');
    const hooks = norms.map(({ name }) =>
      intercept(model.getSubmodule(name), 'before', (_, given, next) => {
        const energies = asTensor(given[0]).square().reshape(-1, shares.numel()).mean(0);
        shares.add_(energies.div(energies.sum()));
        return next(...given);
      }),
    );
    model.forward(inputs);
    for (const hook of hooks) hook.remove();
    const strongest = shares.view(-1, HIDDEN_RUNS.length).sum(1).topk(count).indices;
    return rowsOf(strongest.unsqueeze(0))[0].sort((a, b) => a - b);
  });
}

/** A copy of an embedder, with a projection that changes nothing if it had none. */
function withProjection(model: TextModel): TextModel {
  if (PROJECTION.key in model.config) return model.clone();
  const config = { ...model.config, [PROJECTION.key]: pooledWidthOf(model) };
  const copy = rebuilt(model, { ...blueprintOf(model), config }) as TextModel;
  const projection = copy.getSubmodule(PROJECTION.layer) as Linear;
  const sources = tensorsByName(model);
  discarding(() => {
    for (const [name, values] of copy.namedState()) values.copy_(sources.get(name) ?? zeros(values.shape));
    call('diagonal', projection.weight).fill_(1);
  });
  return copy;
}

/** A reader of several poolings has each feature once for each. */
function keepFeatures(model: TextModel, kept: Tensor, width: number): void {
  const tensors = tensorsByName(model);
  for (const { name, role } of hiddenLayersOf(model)) {
    for (const key of role === 'reader' ? ['weight'] : ['weight', 'bias']) {
      const values = tensors.get(`${name}.${key}`);
      if (!values) continue;
      const dim = role === 'reader' || role === 'table' ? 1 : 0;
      const places = cat(range(values.size(dim) / width).map((part) => kept.add(part * width)));
      untracked(() => resizeTensor(model, `${name}.${key}`, selected(values, dim, places)));
    }
  }
}

/** Pooling is about linear, so a map from the narrow states of tokens to their wide ones serves for pooled vectors too. */
function fitProjection(
  model: TextModel,
  before: TextModel,
  kept: Tensor,
  { inputs, real }: RefitBatch,
): void {
  const [narrow, wide] = [model, before].map((own) =>
    own
      .forward(inputs as TextInputs)
      .last_hidden_state.flatten(0, 1)
      .indexSelect(0, real),
  );
  const widening = new Linear(narrow.size(1), wide.size(1));
  widening.weight.copy_(call('eye', wide.size(1)).indexSelect(1, kept));
  present(widening.bias).zero_();
  fitLinear(widening, narrow, wide);
  const [projection, former] = [model, before].map((own) => own.getSubmodule(PROJECTION.layer) as Linear);
  const byPooling = former.weight.split(wide.size(1), 1);
  projection.weight.copy_(
    cat(
      byPooling.map((part) => part.matmul(widening.weight)),
      1,
    ),
  );
  for (const part of byPooling) present(projection.bias).add_(part.matmul(present(widening.bias)));
}

function narrow(
  model: TextModel,
  before: TextModel,
  original: TextModel,
  commonWords: number[],
  width: number,
  batch: RefitBatch,
): void {
  const runs = strongestRuns(before, width / HIDDEN_RUNS.length, batch.inputs as TextInputs);
  const kept = featuresIn(runs);
  keepFeatures(model, kept, widthOf(before));
  const former = keptRunsOf(before);
  provenanceOf(model).config = {
    ...model.config,
    [HIDDEN_RUNS.key]: runs.map((run) => former?.[run] ?? run),
  };
  const quantization = dynamicQuantizationOf(model);
  if (quantization && quantization.table_bits < 8) roundTableAnew(model, original, quantization, commonWords);
  const layers = hiddenLayersOf(model).filter(({ name }) => name !== PROJECTION.layer);
  refitLayers(model, before, layers, batch);
  if (PROJECTION.key in model.config) fitProjection(model, before, kept, batch);
}

/** Fewer hidden features. */
export const NARROWING: Technique = {
  name: 'narrowing',
  stage: 'before training',
  appliesTo: ({ model }, { workload }) =>
    abilitiesOf(model).encoder !== undefined &&
    canBeNarrowed(model as TextModel) &&
    multipliedWeights(model) < MOST_LEFT * multipliedWeights(workload.model),
  async propose(student, { workload, saving }) {
    const own = student.model as TextModel;
    const stride = strideAt(widthOf(own));
    const removed = stride * Math.max(1, Math.round((saving * widthOf(own)) / stride));
    const hiddenSize = Math.max(NARROWEST, widthOf(own) - removed);
    const before = own.taskName === 'feature-extraction' ? withProjection(own) : own.clone();
    const model = before.clone();
    const commonWords = present(workload.text).words.common(false);
    await withRefitBatch(workload, (batch) =>
      discarding(() => narrow(model, before, workload.model as TextModel, commonWords, hiddenSize, batch)),
    );
    release(before);
    return { model, move: { hiddenSize }, saving: 1 - hiddenSize / widthOf(own) };
  },
  describe: ({ hiddenSize }) => (hiddenSize ? [`hidden size ${hiddenSize}`] : []),
  recipeOf: () => [],
  unsaid: ({ hiddenSize }) => (hiddenSize ? [`The hidden size was narrowed to ${hiddenSize}.`] : []),
};
