import { InputError } from '../../common/errors.js';
import { klDiv } from '../../nn/loss-functions.js';
import type { Tensor } from '../../tensor/tensor.js';

/** `T^2 * KL(teacher || student)` of softmaxes at temperature T, averaged over rows (Hinton et al., 2015). */
export function softTargetLoss(student: Tensor, teacher: Tensor, temperature: number): Tensor {
  if (String(student.shape) !== String(teacher.shape)) {
    throw new InputError(
      `the student gives [${student.shape.join(', ')}], but the teacher [${teacher.shape.join(', ')}]. Use a teacher trained on this task.`,
    );
  }
  if (student.size(-1) === 1) {
    throw new InputError(
      "a softmax over one output teaches nothing. For regression, set the teacher to 'disable'.",
    );
  }
  const predicted = student.div(temperature).logSoftmax(-1);
  const target = teacher.div(temperature).logSoftmax(-1);
  const rows = student.numel() / student.size(-1);
  return klDiv(predicted, target, { reduction: 'sum', logTarget: true }).mul(temperature ** 2 / rows);
}

/** The squared difference, as a share of the target's variance. */
export function relativeError(values: Tensor, target: Tensor): Tensor {
  const wanted = target.to('float32');
  const spread = wanted.numel() > 1 ? wanted.var().add(1e-12) : 1;
  return values.to('float32').sub(wanted).square().mean().div(spread);
}
