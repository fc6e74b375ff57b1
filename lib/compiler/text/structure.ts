// An encoder's drafts as blocks of named layers, which can be trained and thinned as any family's are.
import { definedOnly, present } from '../../common/objects.js';
import {
  type BlockStructure,
  type EncoderStructure,
  headLayerName,
  type LayerShape,
} from '../../models/encoders/imported.js';
import type { Tensor } from '../../tensor/tensor.js';
import { NoRuntimeStepError } from '../refusal.js';
import { allBefore, type Draft, type DraftPostOp } from './draft.js';
import { rowsOfPart } from './storage.js';

type Activation = BlockStructure['activation'];
type Weights = Record<string, Tensor>;

/** What an imported family's config and weights say. */
export interface RebuiltEncoder {
  structure: EncoderStructure;
  normsFirst: boolean;
  headWidth: number;
  weights: Weights;
}

const TABLE_NAMES = { input_ids: 'words', token_type_ids: 'types', positions: 'positions' };

function required<Found>(found: Found | undefined, problem: string): Found {
  if (found === undefined) throw new NoRuntimeStepError(problem);
  return found;
}

const operandOf = (draft: Draft, op: DraftPostOp['op']): Draft | undefined =>
  draft.postOps?.find((own) => own.op === op && own.input)?.input;

function activationOf({ postOps = [] }: Draft): Activation | undefined {
  const op = postOps.find(({ input, constant }) => !input && !constant)?.op;
  return op === 'clamp' ? 'relu' : (op as Activation | undefined);
}

/** A layer's weight and bias, with the constants that it is then multiplied by or added to. */
function weightsOf(draft: Draft): { weight: Tensor; bias?: Tensor } {
  let weight = rowsOfPart(draft, present(draft.weight));
  let bias = draft.bias && rowsOfPart(draft, draft.bias);
  for (const { op, constant } of draft.postOps ?? []) {
    const values = constant?.flatten();
    if (values && op === 'add') bias = bias?.add(values) ?? values;
    if (values && op === 'multiply') {
      weight = weight.mul(draft.op === 'linear' ? values.unsqueeze(1) : values);
      bias = bias?.mul(values);
    }
  }
  return draft.op === 'lookup' ? { weight: bias ? weight.add(bias) : weight } : { weight, bias };
}

/** Gathers layers, whose names start with `prefix`. */
class Layers {
  readonly shapes: Record<string, LayerShape> = {};

  constructor(
    private readonly prefix: string,
    private readonly weights: Weights,
  ) {}

  add(name: string, draft: Draft, change: (values: Tensor) => Tensor = (values) => values): LayerShape {
    const found = weightsOf(draft);
    const weight = change(found.weight);
    const bias = found.bias && change(found.bias);
    this.weights[`${this.prefix}${name}.weight`] = weight;
    if (bias) this.weights[`${this.prefix}${name}.bias`] = bias;
    const [rows, columns] = weight.shape;
    const hasBias = bias !== undefined;
    if (draft.op === 'lookup') {
      this.shapes[name] = { kind: 'table', rows, width: columns };
    } else if (draft.op === 'linear') {
      this.shapes[name] = { kind: 'linear', inputs: columns, outputs: rows, bias: hasBias };
    } else {
      this.shapes[name] = {
        kind: 'norm',
        width: rows,
        epsilon: present(draft.epsilon),
        rms: draft.rms === true,
        bias: hasBias,
      };
    }
    return this.shapes[name];
  }
}

/** A block, with the drafts that it takes and gives. */
interface FoundBlock {
  structure: BlockStructure;
  normsFirst: boolean;
  headWidth: number;
  input: Draft;
  output: Draft;
}

function blockAround(attention: Draft, drafts: Draft[], layers: Layers): FoundBlock {
  const unusual = 'one of its blocks is not attention and then a feed-forward layer, each with a residual';
  const readerOf = (op: Draft['op'], source: Draft): Draft | undefined =>
    drafts.find((draft) => draft.op === op && draft.inputs[0] === source);
  const addingTo = (residual: Draft | undefined): Draft | undefined =>
    residual && drafts.find((draft) => draft.op === 'linear' && operandOf(draft, 'add') === residual);

  const [query, key, value] = attention.inputs.map((draft) =>
    draft.op === 'rotary' ? draft.inputs[0] : draft,
  );
  if ([query, key, value].some(({ op }) => op !== 'linear') || attention.buckets) {
    throw new NoRuntimeStepError('its attention has more to it than positions, a window and a bias');
  }
  const queryWidth = weightsOf(query).weight.size(0);
  const headWidth = queryWidth / present(attention.heads);
  // Heads that share their keys get a copy each, so that any of them can be removed.
  const forEachHead = (values: Tensor): Tensor =>
    values
      .reshape(-1, headWidth, ...values.shape.slice(1))
      .repeatInterleave(queryWidth / values.size(0), 0)
      .flatten(0, 1);
  for (const [name, draft] of Object.entries({ query, key, value })) layers.add(name, draft, forEachHead);
  if (attention.bias) layers.add('distances', { op: 'lookup', inputs: [], weight: attention.bias.t() });

  const attended = required(readerOf('linear', attention), unusual);
  const input = required(operandOf(attended, 'add'), unusual);
  const middleNorm = required(readerOf('norm', attended), unusual);
  const normsFirst = addingTo(attended) !== undefined;
  const contract = required(addingTo(normsFirst ? attended : middleNorm), unusual);
  const factors = [contract.inputs[0], operandOf(contract.inputs[0], 'multiply')].filter(
    (own) => own !== undefined,
  );
  const expand = required(
    factors.find((draft) => draft.op === 'linear' && activationOf(draft)),
    unusual,
  );
  const gate = factors.find((draft) => draft !== expand);
  const lastNorm = normsFirst ? undefined : required(readerOf('norm', contract), unusual);
  const firstNorm = key.inputs[0] === input ? undefined : key.inputs[0];
  const named = {
    attended,
    attention_norm: normsFirst ? firstNorm : middleNorm,
    expand,
    gate,
    contract,
    feed_forward_norm: lastNorm ?? middleNorm,
  };
  for (const [name, draft] of Object.entries(definedOnly(named))) {
    layers.add(name, required(draft.weight && draft, unusual));
  }

  const { scale, causal, reach } = attention;
  const angles = attention.inputs[0].op === 'rotary' ? attention.inputs[0].inputs[1] : undefined;
  const frequencies = angles?.weight?.tolist() as number[] | undefined;
  const structure = {
    layers: layers.shapes,
    activation: present(activationOf(expand)),
    ...definedOnly({ scale, causal, reach, frequencies }),
  };
  return { structure, normsFirst, headWidth, input, output: lastNorm ?? contract };
}

function addEmbeddings(embedded: Draft, layers: Layers): void {
  const drafts = allBefore([embedded]);
  const normAt = drafts.findIndex(({ op }) => op === 'norm');
  for (const [at, draft] of drafts.entries()) {
    const projection = at < normAt ? 'projection_before' : 'projection_after';
    const others: Partial<Record<Draft['op'], string>> = { norm: 'norm', linear: projection };
    const name = draft.index ? TABLE_NAMES[draft.index] : others[draft.op];
    layers.add(required(name, `its embeddings have a step of the kind '${draft.op}'`), draft);
  }
}

/** The drafts from the one after `first` to `last`. */
function chainBetween(first: Draft, last: Draft): Draft[] {
  if (last === first) return [];
  const isChained = last.inputs.length === 1 && ['pool', 'linear', 'norm'].includes(last.op);
  return [
    ...chainBetween(
      first,
      required(isChained ? last.inputs[0] : undefined, 'its head is no chain of layers'),
    ),
    last,
  ];
}

function headOf(chain: Draft[], weights: Weights): EncoderStructure['head'] {
  const steps = chain.flatMap((draft) => [draft.pooling ?? draft, activationOf(draft) ?? []].flat());
  const layers = new Layers('', weights);
  return steps.map((step, at) =>
    typeof step === 'string' ? step : layers.add(headLayerName(at, steps.length), step),
  );
}

/** For drafts whose maps are fused. The caller must check the result against the model. */
export function rebuiltEncoder(last: Draft, positionsAfter: number | undefined): RebuiltEncoder {
  const drafts = allBefore([last]);
  const weights: Weights = {};
  const blocks = drafts
    .filter(({ op }) => op === 'attention')
    .map((attention, at) => blockAround(attention, drafts, new Layers(`model.blocks.${at}.`, weights)));
  const { normsFirst, headWidth, output } = required(blocks.at(-1), 'it has no attention');
  const outer = new Layers('model.', weights);
  addEmbeddings(blocks[0].input, outer);
  const chain = chainBetween(output, last);
  if (chain.at(0)?.op === 'norm') outer.add('final_norm', present(chain.shift()));
  const structure = {
    layers: outer.shapes,
    ...definedOnly({ positions_after: positionsAfter }),
    blocks: blocks.map((block) => block.structure),
    head: headOf(chain, weights),
  };
  return { structure, normsFirst, headWidth, weights };
}
