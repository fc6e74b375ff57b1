// The functions of one state that the runtime has steps for, and how each is told from what a part of a graph does.
import { range } from '../../common/numbers.js';
import { keysOf } from '../../common/objects.js';
import { clamp } from '../../graph/operators/post-ops.js';
import { gelu, pad, silu } from '../../nn/functional.js';
import type { Pooling } from '../../runtime/format/steps.js';
import { arange, cat, ones, tensor, zeros } from '../../tensor/create.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Draft, DraftPostOp } from './draft.js';
import { areAlike, featuresNamedIn, madeUpRows, numberedRows, type Part, type Rows } from './probes.js';

/** A part of a graph, and what it takes and gives. */
export interface Unknown {
  part: Part;
  from: Rows;
  to: Rows;
  /** The last dimension of what it takes, which may be one head. */
  runWidth: number;
  /** Two lengths, so that what depends on the length shows. */
  lengths: number[];
}

/** What a part may be. */
interface Guess {
  formula: (rows: Tensor) => Tensor;
  /** Nothing, if that source cannot take it. */
  draft: (source: Draft) => Draft | undefined;
}

const ACTIVATIONS: [DraftPostOp, (x: Tensor) => Tensor][] = [
  [{ op: 'gelu' }, (x) => gelu(x)],
  [{ op: 'gelu_tanh' }, (x) => gelu(x, { approximate: 'tanh' })],
  [clamp(0, Infinity), (x) => x.relu()],
  [{ op: 'silu' }, (x) => silu(x)],
  [{ op: 'tanh' }, (x) => x.tanh()],
  [{ op: 'sigmoid' }, (x) => x.sigmoid()],
];

const placesOf = (rows: Tensor): Tensor => arange(1, rows.size(0) + 1, { dtype: 'float64' }).unsqueeze(1);

const POOLINGS: Record<Pooling, (rows: Tensor) => Tensor> = {
  first: (rows) => rows.select(0, 0),
  mean: (rows) => rows.mean(0),
  last: (rows) => rows.select(0, -1),
  max: (rows) => rows.amax(0),
  root_mean: (rows) => rows.sum(0).div(Math.sqrt(rows.size(0))),
  weighted_mean: (rows) => rows.mul(placesOf(rows)).sum(0).div(placesOf(rows).sum()),
};

const mapped = (source: Draft, postOps: DraftPostOp[]): Draft =>
  postOps.length === 0 ? source : { op: 'map', inputs: [source], postOps };

/** Some of a draft's features, where it is a Linear that can be cut by its outputs. */
export function partOf(source: Draft, features: number[], width: number): Draft | undefined {
  if (features.length === width && features.every((feature, at) => feature === at)) return source;
  if (source.op === 'map' && source.postOps?.every(({ op, constant }) => op === 'add' && constant)) {
    const places = tensor(features, { dtype: 'int64' });
    const postOps = source.postOps.map((own) => ({ ...own, constant: own.constant?.indexSelect(1, places) }));
    const layer = partOf(source.inputs[0], features, width);
    return layer && mapped(layer, postOps);
  }
  if (source.op !== 'linear') return undefined;
  return { ...source, part: features.map((feature) => source.part?.[feature] ?? feature) };
}

/** Calls the part on the first length, with this row for each token, and gives its first row. */
function responseOf({ part, from, lengths: [length] }: Unknown): (row: Tensor) => Tensor {
  return (row) => part(row.reshape(1, -1).repeat(from.isPerToken ? length : 1, 1), length).select(0, 0);
}

/** `factor * x + offset`, for each feature. */
function affineGuess(unknown: Unknown): Guess {
  const respond = responseOf(unknown);
  const shape = [unknown.from.width];
  const offset = respond(zeros(shape, { dtype: 'float64' }));
  const factor = respond(ones(shape, { dtype: 'float64' })).sub(offset);
  const constantOf = (values: Tensor): Tensor => values.to('float32').unsqueeze(0);
  const postOps: DraftPostOp[] = [];
  if (!factor.sub(1).abs().lt(1e-9).all().item()) {
    postOps.push({ op: 'multiply', constant: constantOf(factor) });
  }
  if (offset.ne(0).any().item()) postOps.push({ op: 'add', constant: constantOf(offset) });
  return { formula: (rows) => rows.mul(factor).add(offset), draft: (source) => mapped(source, postOps) };
}

/** Large states show a norm's weight and bias, and small ones its epsilon. */
function normGuess(unknown: Unknown, rms: boolean): Guess {
  const { runWidth: width, from } = unknown;
  const heads = from.width / width;
  const respondToRun = (run: Tensor): Tensor => responseOf(unknown)(run.repeat(heads)).narrow(0, 0, width);
  const normalized = (rows: Tensor, epsilon: number): Tensor => {
    const centred = rms ? rows : rows.sub(rows.mean(-1, { keepdim: true }));
    return centred.div(centred.square().mean(-1, { keepdim: true }).add(epsilon).sqrt());
  };
  const signs = normalized(arange(width, { dtype: 'float64' }).remainder(2).sub(0.5), 0);
  const large = respondToRun(signs.mul(1e6));
  const bias = large.add(respondToRun(signs.mul(-1e6))).div(2);
  const weight = large.sub(bias).div(signs);
  const small = 1e-3;
  const lengthOf = (result: Tensor): number => result.sub(bias).square().sum().item();
  const measured = small ** 2 * (lengthOf(large) / lengthOf(respondToRun(signs.mul(small))) - 1);
  const epsilon = measured > 1e-18 ? Number(measured.toPrecision(6)) : 1e-24 / width;
  return {
    formula: (rows) => normalized(rows.reshape(-1, width), epsilon).mul(weight).add(bias).reshape(rows.shape),
    draft: (source) => ({
      op: 'norm',
      inputs: [source],
      weight: weight.to('float32'),
      bias: bias.abs().max().item() > 1e-12 ? bias.to('float32') : undefined,
      epsilon,
      heads,
      rms: rms || undefined,
    }),
  };
}

function neighboursGuess(reach: number): Guess {
  return {
    formula(rows) {
      const padded = pad(rows, [0, 0, reach, reach]);
      return cat(
        range(2 * reach + 1).map((shift) => padded.narrow(0, shift, rows.size(0))),
        1,
      );
    },
    draft: (source) => ({ op: 'neighbours', inputs: [source], reach }),
  };
}

function* guessesAt(unknown: Unknown): Generator<Guess> {
  const { from, to } = unknown;
  if (from.isPerToken !== to.isPerToken) {
    for (const pooling of keysOf(POOLINGS)) {
      yield {
        formula: (rows) => POOLINGS[pooling](rows).unsqueeze(0),
        draft: (source) => ({ op: 'pool', inputs: [source], pooling }),
      };
    }
    return;
  }
  if (to.width === from.width) {
    yield { formula: (rows) => rows, draft: (source) => source };
    for (const [postOp, formula] of ACTIVATIONS) {
      yield { formula, draft: (source) => mapped(source, [postOp]) };
    }
    yield affineGuess(unknown);
    if (from.width % unknown.runWidth === 0) yield* [true, false].map((rms) => normGuess(unknown, rms));
  }
  const reach = (to.width / from.width - 1) / 2;
  if (Number.isInteger(reach) && reach > 0) yield neighboursGuess(reach);
  const features = featuresNamedIn(responseOf(unknown)(numberedRows(1, from.width)), from.width);
  if (!features) return;
  yield {
    formula: (rows) => rows.indexSelect(1, tensor(features, { dtype: 'int64' })),
    draft: (source) => partOf(source, features, from.width),
  };
}

/** What makes the part's draft from its source's, if the runtime has steps that do the same. */
export function recognized(unknown: Unknown): Guess['draft'] | undefined {
  const { part, from, lengths } = unknown;
  const trials = lengths.map((length) => {
    const rows = madeUpRows(from.isPerToken ? length : 1, from.width);
    return { rows, result: part(rows, length) };
  });
  for (const { formula, draft } of guessesAt(unknown)) {
    if (trials.every(({ rows, result }) => areAlike(result, formula(rows)))) return draft;
  }
  return undefined;
}
