// The losses by which `compress` distils, from a student's results and its teacher's.
import { relativeError, softTargetLoss } from '../algorithms/distillation/loss.js';
import { stack, zerosLike } from '../tensor/create.js';
import { call } from '../tensor/dispatch.js';
import type { Tensor } from '../tensor/tensor.js';

/** Softer probabilities say more of what the teacher knows. */
export const TEMPERATURE = 2;

/** For logits of classes. */
export const classLoss = (student: Tensor[], teacher: Tensor[]): Tensor =>
  student
    .map((logits, at) => softTargetLoss(logits.to('float32'), teacher[at].to('float32'), TEMPERATURE))
    .reduce((a, b) => a.add(b));

/** For logits of classes of which any number may hold: each is a choice between yes and no. */
export function labelSetLoss([student]: Tensor[], [teacher]: Tensor[]): Tensor {
  const asChoices = (logits: Tensor): Tensor => stack([logits, zerosLike(logits)], -1);
  return classLoss([asChoices(student)], [asChoices(teacher)]).mul(student.size(-1));
}

/** For scores. */
export const scoreLoss = ([student]: Tensor[], [teacher]: Tensor[]): Tensor =>
  relativeError(student, teacher);

/** Of the error in the logits' level, beside that in their differences. */
const LEVEL_GAIN = 0.05;

/** For a classifier whose low logits mark an input that is unlike every class, which a softmax would not pass on. */
export function classAndLevelLoss(student: Tensor[], teacher: Tensor[]): Tensor {
  const [own, wanted] = [student[0], teacher[0]].map((logits) =>
    call('logsumexp', logits.to('float32'), [-1]),
  );
  return classLoss(student, teacher).add(own.sub(wanted).square().mean(), { alpha: LEVEL_GAIN });
}
