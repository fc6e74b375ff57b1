import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { present } from '../common/objects.js';
import type { Batch, Dataset } from '../data/dataset.js';
import { loadBatches } from '../data/loader.js';
import type { ProcessGroup } from '../distributed/process-group.js';
import { pad } from '../nn/functional.js';
import { deviceOf, runModel } from '../nn/inputs.js';
import { inEvalMode, type Module } from '../nn/module.js';
import { IGNORED_LABEL, type Metrics, type Predictions } from '../tasks/task.js';
import { arange, cat, fromBytes } from '../tensor/create.js';
import { isFloat } from '../tensor/dtype.js';
import { tidy, untracked } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import { logitsOf, moveBatch } from './objective.js';

/** How to judge a model's outputs. */
export interface Evaluation {
  batchSize: number;
  loss: (outputs: unknown, batch: Batch) => Tensor;
  predict?: (outputs: unknown, batch: Batch) => Tensor;
  computeMetrics?: (results: Predictions) => Metrics;
}

function joinPadded(parts: Tensor[]): Tensor {
  if (parts[0].ndim < 2) return cat(parts);
  const longest = parts.reduce((length, part) => Math.max(length, part.size(1)), 0);
  const padding = (part: Tensor): number[] => [
    ...new Array<number>(2 * part.ndim - 3).fill(0),
    longest - part.size(1),
  ];
  return cat(parts.map((part) => pad(part, padding(part), { value: IGNORED_LABEL })));
}

/** All ranks' rows, in the dataset's order: rank r had every size-th example from r on. */
function joinRanks(parts: Tensor[], group: ProcessGroup): Tensor | undefined {
  const own = parts.length > 0 ? joinPadded(parts) : undefined;
  if (group.size === 1) return own;
  const shares = group
    .gather(own && { bytes: own.bytes(), dtype: own.dtype, shape: own.shape })
    .flatMap((share) => (share ? fromBytes(share.bytes, share.dtype, share.shape) : []));
  if (shares.length === 0) return undefined;
  const places = cat(shares.map((share, rank) => arange(share.size(0)).mul(group.size).add(rank)));
  return joinPadded(shares).indexSelect(0, places.sort().indices);
}

/** Right and counted answers, where the labels are classes of the logits' last dimension. */
function countRight(outputs: unknown, labels: Tensor | undefined): [right: number, counted: number] {
  if (!labels || isFloat(labels.dtype)) return [0, 0];
  const chosen = logitsOf(outputs).argmax(-1);
  if (String(chosen.shape) !== String(labels.shape)) return [0, 0];
  return [chosen.eq(labels).sum().item(), labels.ne(IGNORED_LABEL).sum().item()];
}

/** The mean loss, with the metrics that `computeMetrics` gives or else accuracy. */
export async function evaluate(
  model: Module,
  dataset: Dataset,
  evaluation: Evaluation,
  group: ProcessGroup,
): Promise<Metrics> {
  const { batchSize, loss, predict = logitsOf, computeMetrics } = evaluation;
  const device = deviceOf(model);
  const kept: Record<'predictions' | 'labels', Tensor[]> = { predictions: [], labels: [] };
  const totals = { loss: 0, right: 0, counted: 0 };

  for await (const loaded of loadBatches(dataset, { batchSize, ranks: group })) {
    if (loaded.size === 0) continue;
    untracked(() => {
      const batch = moveBatch(loaded, device);
      const outputs = inEvalMode(model, () => runModel(model, batch.inputs));
      totals.loss += loss(outputs, batch).item() * loaded.size;
      if (computeMetrics) {
        kept.predictions.push(predict(outputs, batch).to('cpu').keep());
        if (loaded.labels) kept.labels.push(loaded.labels);
      } else {
        const [right, counted] = countRight(outputs, batch.labels);
        totals.right += right;
        totals.counted += counted;
      }
    });
    await yieldToEventLoop();
  }

  [totals.loss, totals.right, totals.counted] = group.sumNumbers([totals.loss, totals.right, totals.counted]);
  const metrics: Metrics = { loss: totals.loss / dataset.length };
  if (totals.counted > 0) metrics.accuracy = totals.right / totals.counted;
  if (!computeMetrics) return metrics;
  return {
    ...metrics,
    ...tidy(() =>
      computeMetrics({
        predictions: present(joinRanks(kept.predictions, group)),
        labels: joinRanks(kept.labels, group),
      }),
    ),
  };
}
