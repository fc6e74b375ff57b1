// Chooses the heads, columns, channels and blocks whose removal saves most for the least harm, and removes them.
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { tensorsByName } from '../../algorithms/thinning/coupling.js';
import { CurvatureSurvey } from '../../algorithms/thinning/curvature.js';
import {
  refitWithout,
  removalOrder,
  type RemovalOrder,
  removeUnits,
} from '../../algorithms/thinning/saliency.js';
import { removeLayer } from '../../algorithms/thinning/surgery.js';
import { readersOf, unitGroupsOf } from '../../algorithms/thinning/units.js';
import { sum } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { blocksOf } from '../../models/encoders/blocks.js';
import type { TextModel } from '../../models/encoders/text-model.js';
import { abilitiesOf, type UnitGroup } from '../../nn/abilities.js';
import { mapInputs } from '../../nn/inputs.js';
import type { Module } from '../../nn/module.js';
import { splitName } from '../../nn/names.js';
import { discarding, untracked } from '../../tensor/scope.js';
import type { Costs } from '../costs.js';
import type { Workload } from '../data/workload.js';
import { release, sparseWeightsOf } from '../distiller.js';
import { refittedAfterRemoval } from './refitting.js';
import type { Proposal, RecipeEntry, Technique, TechniqueContext } from './technique.js';

const SURVEY_BATCHES = { least: 4, most: 64 };
/** Of a group's columns in one round. Further on, the estimate of the harm is too rough. */
const MOST_REMOVED = 0.75;

/** One way to shrink a part of the model. */
interface Option {
  harm: number;
  saving: number;
}

interface Site {
  group: UnitGroup;
  order: RemovalOrder;
  options: (Option & { removed: number })[];
}

/** Kernels work on runs of outputs, so a size between two of these steps would save nothing. */
function strideOf({ kind, count }: UnitGroup): number {
  if (kind === 'heads') return 1;
  const steps = [
    [1024, 64],
    [256, 32],
    [64, 16],
    [16, 4],
  ];
  const stride = steps.find(([least]) => count > least)?.[1] ?? 2;
  // Fewer columns would leave int8, and save next to nothing of a block.
  return kind === 'columns' ? Math.max(16, stride) : stride;
}

/** Each layer's price falls with its share of rows or columns. */
function unitPriceOf(model: Module, { members }: UnitGroup, costs: Costs): number {
  const tensors = tensorsByName(model);
  const weights = members.filter(({ name }) => present(tensors.get(name)).ndim > 1);
  return sum(
    weights.map(
      ({ name, dim, repeat }) =>
        (costs.priceOf(costs.ofLayer(splitName(name)[0])) * repeat) / present(tensors.get(name)).size(dim),
    ),
  );
}

function siteOf(model: Module, group: UnitGroup, survey: CurvatureSurvey, costs: Costs): Site {
  const stride = strideOf(group);
  const fewest =
    group.kind === 'heads'
      ? 1
      : stride * Math.max(1, Math.floor(((1 - MOST_REMOVED) * group.count) / stride));
  const most = Math.max(0, group.count - fewest);
  const order = untracked(() => removalOrder(model, group, survey, most, stride));
  const price = unitPriceOf(model, group, costs);
  const options = [...order.harms]
    .filter(([removed]) => removed % stride === 0 || removed === most)
    .map(([removed, harm]) => ({ removed, harm, saving: removed * price }));
  return { group, order, options: [{ removed: 0, harm: 0, saving: 0 }, ...options] };
}

/** What is removed, at some rate of exchange between harm and saving. */
interface Choice {
  removed: Map<Site, number>;
  blocks: string[];
  saving: number;
}

/** Each site takes its best option by itself; a block goes whole if that beats what its sites would do. */
function choiceAt(rate: number, sites: Site[], blocks: Map<string, Option>): Choice {
  const gainOf = ({ harm, saving }: Option): number => rate * saving - harm;
  const best = new Map(
    sites.map((site) => [site, site.options.reduce((a, b) => (gainOf(b) > gainOf(a) ? b : a))]),
  );
  const whole = [...blocks].filter(([name, option]) => {
    const inside = [...best].filter(([{ group }]) => group.reader.startsWith(`${name}.`));
    if (gainOf(option) <= sum(inside.map(([, own]) => gainOf(own)))) return false;
    for (const [site] of inside) best.delete(site);
    return true;
  });
  return {
    removed: new Map([...best].flatMap(([site, { removed }]) => (removed > 0 ? [[site, removed]] : []))),
    blocks: whole.map(([name]) => name),
    saving: sum([...best.values(), ...whole.map(([, option]) => option)].map(({ saving }) => saving)),
  };
}

/** The least harm for this saving, by bisection on the rate's logarithm. */
function choose(saving: number, sites: Site[], blocks: Map<string, Option>): Choice {
  let low = -60;
  let high = 60;
  while (high - low > 1e-9) {
    const middle = (low + high) / 2;
    if (choiceAt(Math.exp(middle), sites, blocks).saving < saving) low = middle;
    else high = middle;
  }
  const [below, above] = [low, high].map((power) => choiceAt(Math.exp(power), sites, blocks));
  return below.saving > 0 && saving - below.saving < above.saving - saving ? below : above;
}

/** The groups that can still shrink. Cutting a block-sparse layer would break its blocks. */
export function thinnableGroups(model: Module, { sample }: Workload): UnitGroup[] {
  const sparse = sparseWeightsOf(model);
  return unitGroupsOf(model, sample).filter(
    (group) => group.count > strideOf(group) && !group.members.some(({ name }) => sparse.has(name)),
  );
}

/** The last block stays, since heads and exports rely on there being one. */
function removableBlocks(model: Module): string[] {
  const blocks = abilitiesOf(model).encoder ? blocksOf(model) : [];
  return blocks.slice(0, -1).map(({ name }) => name);
}

/** Thins the model in place, and says which blocks are to go. Returns nothing if nothing is worth removing. */
async function thin(
  model: Module,
  costs: Costs,
  { workload, distiller, saving, seconds, signal }: TechniqueContext,
): Promise<Omit<Proposal, 'model'> | undefined> {
  const groups = thinnableGroups(model, workload);
  const blockNames = removableBlocks(model);
  const survey = new CurvatureSurvey(
    model.to(distiller.device),
    groups.flatMap(readersOf),
    blockNames,
    distiller.autocast,
  );
  const deadline = performance.now() + 1000 * seconds;
  const firstBatch = Math.floor(deadline);
  for (
    let batch = 0;
    batch < SURVEY_BATCHES.most && (batch < SURVEY_BATCHES.least || performance.now() < deadline);
    batch++
  ) {
    const inputs = await workload.batchAt(firstBatch + batch);
    discarding(() => survey.add(mapInputs(inputs, (input) => input.to(distiller.device))));
    await yieldToEventLoop();
    if (signal?.aborted) return undefined;
  }

  const sites: Site[] = [];
  for (const group of groups) {
    sites.push(siteOf(model, group, survey, costs));
    await yieldToEventLoop();
    if (signal?.aborted) return undefined;
  }
  const blocks = new Map(
    blockNames.map((name) => [
      name,
      { harm: survey.harmOfSkipping(name), saving: costs.priceOf(costs.ofBlock(name)) },
    ]),
  );
  const choice = choose(saving, sites, blocks);
  const removals = [...choice.removed].map(([{ group, order }, count]) => ({
    group,
    units: order.units.slice(0, count),
  }));
  for (const { group, units } of removals) refitWithout(model, group, survey, units);
  survey.dispose();
  for (const { group, units } of removals) removeUnits(model, group, units);
  model.to('cpu');
  if (choice.saving === 0) return undefined;
  const sizes = Object.fromEntries(
    removals.map(({ group, units }) => [group.reader, group.count - units.length]),
  );
  const move = { sizes: removals.length > 0 ? sizes : undefined, removedBlocks: choice.blocks };
  return { move, saving: choice.saving };
}

/** Frees `whole` if it has blocks to lose. */
async function withoutBlocks(whole: Module, blocks: string[], context: TechniqueContext): Promise<Module> {
  if (blocks.length === 0) return whole;
  const model = whole.clone();
  for (const name of blocks) removeLayer(model, name);
  const fitted = await refittedAfterRemoval(model as TextModel, whole as TextModel, context);
  release(whole);
  return fitted;
}

/** Smaller dense layers, and fewer blocks. */
export const THINNING: Technique = {
  name: 'thinning',
  stage: 'before training',
  appliesTo: ({ model }, { workload }) =>
    removableBlocks(model).length + thinnableGroups(model, workload).length > 0,
  async propose(student, context) {
    const model = student.model.clone();
    const thinned = await thin(model, student.costs, context);
    if (!thinned) release(model);
    return (
      thinned && { ...thinned, model: await withoutBlocks(model, thinned.move.removedBlocks ?? [], context) }
    );
  },
  describe: ({ sizes, removedBlocks = [] }) => [
    ...(sizes ? ['thinned'] : []),
    ...(removedBlocks.length > 0 ? [`${removedBlocks.length} fewer blocks`] : []),
  ],
  recipeOf({ sizes, removedBlocks: layers = [] }) {
    const entries: RecipeEntry[] = [];
    if (sizes) entries.push({ type: 'SaliencyPruningModifier', settings: { sizes } });
    if (layers.length > 0) entries.push({ type: 'LayerPruningModifier', settings: { layers } });
    return entries;
  },
};
