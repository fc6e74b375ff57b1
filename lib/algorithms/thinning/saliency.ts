// Optimal Brain Surgeon for whole heads, columns and channels (Hassibi and Stork, 1993; Kurtic et al., 2023).
import { isTensorError } from '../../common/errors.js';
import { range, sum } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import type { UnitGroup } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import { provenanceOf } from '../../nn/provenance.js';
import { eye, tensor } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { discarding, untracked } from '../../tensor/scope.js';
import { numbersOf, type Tensor } from '../../tensor/tensor.js';
import { tensorsByName } from './coupling.js';
import type { Curvature, CurvatureSurvey } from './curvature.js';
import { resizeTensor, selected, setKeptUnits } from './surgery.js';
import type { Cut } from './thin.js';
import { cutsWithout, type Reader, readersOf } from './units.js';

/** As a share of the inputs' mean variance. It keeps a refit near the trained weights where the data says little. */
const DAMPING = 0.02;
/** Units that go together are chosen as if each went alone, which two alike ones would fool. */
const MOST_AT_ONCE = 32;

/** The units in the order that they should go; and after each count that was passed, the harm so far. */
export interface RemovalOrder {
  units: number[];
  harms: Map<number, number>;
}

/** The damped covariance, and its Cholesky factor. */
export function damped(covariance: Tensor, damping: number = DAMPING): { matrix: Tensor; factor: Tensor } {
  const variance = call('diagonal', covariance).mean().item();
  const matrix = covariance.add(eye(covariance.size(0), { device: covariance.device }), {
    alpha: damping * variance + 1e-12,
  });
  try {
    return { matrix, factor: call('linalg_cholesky', matrix) };
  } catch (error) {
    if (!isTensorError(error) || damping > 100) throw error;
    return damped(covariance, 4 * damping);
  }
}

function columnsOf(units: readonly number[], width: number, like: Tensor): Tensor {
  const columns = units.flatMap((unit) => range(width).map((step) => unit * width + step));
  return tensor(columns, { dtype: 'int64', device: like.device });
}

/**
 * One reader, as it loses units. With `H` the inputs' covariance and `G` the gradients', removing the columns `S` and
 * refitting the rest does the harm `trace(W_S' G W_S inverse(inverse(H)_SS))`.
 */
class Elimination {
  /** Transposed, so that a unit is a run of rows. */
  private readonly weight: Tensor;
  private readonly weighted: Tensor;
  private readonly inverse: Tensor;
  private readonly width: number;

  constructor(
    layer: Reader,
    curvature: Curvature,
    private readonly count: number,
  ) {
    this.weight = layer.weight.flatten(1).t().to('float32').contiguous().clone();
    this.weighted = this.weight.matmul(curvature.gradients);
    this.inverse = call('cholesky_inverse', damped(curvature.inputs).factor).contiguous();
    this.width = this.weight.size(0) / count;
  }

  /** The harm of each unit, if it went next and alone. */
  harms(): Tensor {
    const { weight, weighted, inverse, count, width } = this;
    const blocks = call('diagonal', inverse.view(count, width, count, width), 0, 0, 2).permute(2, 0, 1);
    if (width === 1) return weight.mul(weighted).sum(1).div(blocks.flatten());
    const products = weight.view(count, width, -1).matmul(weighted.view(count, width, -1).transpose(1, 2));
    return call('linalg_inv', blocks).mul(products).sum([1, 2]);
  }

  /** Returns the harm. */
  remove(units: readonly number[]): number {
    const { weight, weighted, inverse } = this;
    const columns = columnsOf(units, this.width, weight);
    const rows = inverse.indexSelect(0, columns);
    const pivot = call('linalg_inv', rows.indexSelect(1, columns));
    const [own, ownWeighted] = [weight, weighted].map((values) => values.indexSelect(0, columns));
    const harm = pivot.matmul(own).mul(ownWeighted).sum().item();
    const share = rows.t().matmul(pivot).neg();
    call('addmm_', weight, share, own);
    call('addmm_', weighted, share, ownWeighted);
    call('addmm_', inverse, share, rows);
    // Their blocks are now zero, and must stay invertible.
    call('index_fill_.int_Scalar', call('diagonal', inverse), 0, columns, 1);
    return Math.max(0, harm);
  }
}

/** Greedily, in steps of `stride` units, until `most` are gone. The harms to a group's readers add up. */
export function removalOrder(
  model: Module,
  group: UnitGroup,
  survey: CurvatureSurvey,
  most: number,
  stride: number,
): RemovalOrder {
  const order: RemovalOrder = { units: [], harms: new Map() };
  discarding(() => {
    const readers = readersOf(group).map(
      (name) => new Elimination(model.getSubmodule(name) as Reader, survey.curvatureOf(name), group.count),
    );
    let harm = 0;
    while (order.units.length < most) {
      discarding(() => {
        const scores = numbersOf(readers.map((reader) => reader.harms()).reduce((a, b) => a.add(b)));
        const gone = new Set(order.units);
        const left = range(group.count).filter((unit) => !gone.has(unit));
        const chosen = left
          .sort((a, b) => scores[a] - scores[b])
          .slice(0, Math.min(stride, MOST_AT_ONCE, most - gone.size));
        harm += sum(readers.map((reader) => reader.remove(chosen)));
        order.units.push(...chosen);
        order.harms.set(order.units.length, harm);
      });
    }
  });
  return order;
}

function refitReader(
  layer: Reader,
  count: number,
  { inputs, mean }: Curvature,
  units: readonly number[],
): void {
  const weight = layer.weight.flatten(1).to('float32');
  const gone = new Set(units);
  const kept = columnsOf(
    range(count).filter((unit) => !gone.has(unit)),
    weight.size(1) / count,
    weight,
  );
  const rows = damped(inputs).matrix.indexSelect(0, kept);
  const fitted = call(
    'cholesky_solve',
    rows.matmul(weight.t()),
    call('linalg_cholesky', rows.indexSelect(1, kept)),
  ).t();
  const whole = call('index_copy', weight.mul(0), 1, kept, fitted);
  layer.bias?.add_(weight.sub(whole).matmul(mean));
  layer.weight.copy_(whole.reshape(layer.weight.shape));
}

/** Gives each reader the weights that best make its outputs from the other units alone. The shapes stay. */
export function refitWithout(
  model: Module,
  group: UnitGroup,
  survey: CurvatureSurvey,
  units: readonly number[],
): void {
  for (const name of readersOf(group)) {
    discarding(() =>
      refitReader(model.getSubmodule(name) as Reader, group.count, survey.curvatureOf(name), units),
    );
  }
}

/** Cuts the units out, and returns the cuts. All refits come first, since one group's reader may make another's units. */
export function removeUnits(model: Module, group: UnitGroup, units: readonly number[]): Cut[] {
  return untracked(() => {
    const cuts = cutsWithout(model, group, units);
    if (group.listedIn !== undefined) {
      const before = provenanceOf(model).keptUnits?.[group.listedIn] ?? range(group.count);
      setKeptUnits(
        model,
        group.listedIn,
        before.filter((_, unit) => !units.includes(unit)),
      );
    }
    const tensors = tensorsByName(model);
    for (const { name, dim, kept } of cuts) {
      resizeTensor(model, name, selected(present(tensors.get(name)), dim, kept));
    }
    return cuts;
  });
}
