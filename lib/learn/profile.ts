// What each class's logits usually are, so that the runtime can tell a stranger by all of its logits.
import { damped } from '../algorithms/thinning/saliency.js';
import { argmax, range } from '../common/numbers.js';
import { getOrAdd } from '../common/objects.js';
import { type Profile, strangenessOf } from '../runtime/tasks/strangeness.js';
import { eye, tensor } from '../tensor/create.js';
import { call } from '../tensor/dispatch.js';
import { untracked } from '../tensor/scope.js';
import { rowsOf, type Tensor } from '../tensor/tensor.js';
import type { Example, Material } from './material.js';

/** A profile grows with the square of the classes, in bytes and in the time of each answer. */
const MOST_CLASSES = 100;
const ROWS = { fewestOfClass: 3, most: 2000 };
/** Of the mean variance. */
const DAMPING = 0.1;
/** What a standard deviation more in the best logit takes off the distance. */
const CREDIT = 0.5;
const DIGITS = 3;
/** Of JSON, at most. */
const BYTES_OF_NUMBER = 8;

/** Where no class need hold, no logits are usual. */
const canHaveProfile = ({ names, hasLabelSets }: Material): boolean =>
  !hasLabelSets && names.length <= MOST_CLASSES;

/** What a profile may add to the model's file. */
export function bytesOfProfile(material: Material): number {
  const { length: classes } = material.names;
  return canHaveProfile(material) ? Math.ceil(1.5 * classes * (classes + 1) * BYTES_OF_NUMBER) : 0;
}

/** Of each class in turn, so that rare ones have their rows. None if `affordable` rows are too few for a profile. */
export function rowsForProfile(material: Material, pool: readonly number[], affordable: number): number[] {
  const count = Math.min(pool.length, affordable, ROWS.most);
  if (!canHaveProfile(material) || count < ROWS.fewestOfClass * material.names.length) return [];
  const byClass = new Map<number | undefined, number[]>();
  for (const at of pool) getOrAdd(byClass, material.examples[at].classes?.[0], () => []).push(at);
  // A file may be sorted, so a class's rows are taken from all over it.
  const spread = (rank: number): number => (rank * Math.SQRT1_2) % 1;
  const placed = [...byClass.values()].flatMap((rows) =>
    rows.map((at, rank) => ({ at, place: spread(rank) * rows.length })),
  );
  return placed
    .sort((a, b) => a.place - b.place)
    .slice(0, count)
    .map(({ at }) => at);
}

const rounded = (values: number[]): number[] => values.map((value) => Number(value.toPrecision(DIGITS)));

/** A class with no rows is taken to be like the others: its own logit high, and the rest low. */
function meansOf(logits: Tensor, members: Tensor): Tensor {
  const others = members.neg().add(1);
  const [own, other] = [members, others].map((mask) => logits.mul(mask).sum().div(mask.sum()).item());
  const usual = eye(logits.size(1))
    .mul(own - other)
    .add(other);
  const counts = members.sum(0).unsqueeze(1);
  const isEmpty = counts.eq(0).to('float32');
  return members.t().matmul(logits).add(usual.mul(isEmpty)).div(counts.add(isEmpty));
}

/**
 * From the logits of some examples. `typical` are logits of rows that the model did not learn from, of which
 * `strangeShare` are to count as strangers. Nothing if so many are not even less clear than usual.
 */
export function profileOf(
  logits: Tensor,
  examples: Example[],
  typical: Tensor,
  strangeShare: number,
): Profile | undefined {
  const profile = untracked(() => {
    const classes = logits.size(1);
    const members = tensor(
      rowsOf(logits).map((row, at) => {
        const own = examples[at].classes?.[0] ?? argmax(row);
        return range(classes).map((other) => Number(other === own));
      }),
    );
    const means = meansOf(logits, members);
    const deviations = logits.sub(members.matmul(means));
    const covariance = deviations.t().matmul(deviations).div(logits.size(0));
    const whitening = call('linalg_inv', damped(covariance, DAMPING).factor);
    const spread = Math.sqrt(deviations.square().mean().item()) || 1;
    return {
      means: rowsOf(means).map(rounded),
      whitening: rowsOf(whitening).map((row, at) => rounded(row.slice(0, at + 1))),
      credit: CREDIT / spread,
      most: 0,
    };
  });
  const strangestFirst = rowsOf(typical)
    .map((row) => strangenessOf(row, profile))
    .sort((a, b) => b - a);
  const most = strangestFirst[Math.floor(strangeShare * strangestFirst.length)];
  return Number.isFinite(most) ? { ...profile, most } : undefined;
}
