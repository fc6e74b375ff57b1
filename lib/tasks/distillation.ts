// The losses by which `compress` distils, from a student's results and its teacher's.
import { relativeError, softTargetLoss } from '../algorithms/distillation/loss.js';
import { stack, zerosLike } from '../tensor/create.js';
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
