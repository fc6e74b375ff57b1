import { describeValue, InputError, memberOf } from '../common/errors.js';
import type { Batch } from '../data/dataset.js';
import { mapInputs } from '../nn/inputs.js';
import { crossEntropy } from '../nn/loss-functions.js';
import type { Device } from '../tensor/device.js';
import { Tensor } from '../tensor/tensor.js';

/** The batch with its tensors on that device. */
export function moveBatch(batch: Batch, device: Device): Batch {
  if (!batch?.inputs) throw new InputError('A batch must be an object with `inputs`, and usually `labels`.');
  if (device === 'cpu') return batch;
  const move = (tensor: Tensor): Tensor => tensor.to(device);
  const { inputs, labels, teacherInputs } = batch;
  return {
    ...batch,
    inputs: mapInputs(inputs, move),
    labels: labels && move(labels),
    teacherInputs: teacherInputs && mapInputs(teacherInputs, move),
  };
}

/** The output itself, its `logits`, or its first element. */
export function logitsOf(outputs: unknown): Tensor {
  const logits: unknown = Array.isArray(outputs) ? outputs[0] : (memberOf(outputs, 'logits') ?? outputs);
  if (logits instanceof Tensor) return logits;
  throw new InputError(
    `The model returned ${describeValue(outputs)} with no logits. Give the Trainer \`loss\` and \`predict\` functions.`,
  );
}

/** The output's own `loss`, or else the cross-entropy of its logits. */
export function defaultLoss(outputs: unknown, { labels }: Batch): Tensor {
  const own = memberOf(outputs, 'loss');
  if (own instanceof Tensor) return own;
  if (!labels) {
    throw new InputError('The batch has no labels. Add them, or give the Trainer a `loss` function.');
  }
  const logits = logitsOf(outputs);
  // Sequences come as [N, L, classes], but cross-entropy wants the classes second.
  return logits.ndim === 3 && labels.ndim === 2
    ? crossEntropy(logits.flatten(0, 1), labels.flatten())
    : crossEntropy(logits, labels);
}
