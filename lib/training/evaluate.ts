import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import type { Batch, Dataset } from '../data/dataset.js';
import { loadBatches } from '../data/loader.js';
import { deviceOf, runModel } from '../nn/inputs.js';
import { pad } from '../nn/functional.js';
import { inEvalMode, type Module } from '../nn/module.js';
import { cat } from '../tensor/create.js';
import { isFloat } from '../tensor/dtype.js';
import { tidy, untracked } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import { logitsOf, moveBatch } from './objective.js';
import type { Metrics, Predictions } from './options.js';

export const IGNORED_LABEL = -100;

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

/** Right and counted answers, where the labels are classes of the logits' last dimension. */
function countRight(outputs: unknown, labels: Tensor | undefined): [right: number, counted: number] {
  if (!labels || isFloat(labels.dtype)) return [0, 0];
  const chosen = logitsOf(outputs).argmax(-1);
  if (String(chosen.shape) !== String(labels.shape)) return [0, 0];
  return [chosen.eq(labels).sum().item(), labels.ne(IGNORED_LABEL).sum().item()];
}

/** The mean loss, with the metrics that `computeMetrics` gives or else accuracy. */
export async function evaluate(model: Module, dataset: Dataset, evaluation: Evaluation): Promise<Metrics> {
  const { batchSize, loss, predict = logitsOf, computeMetrics } = evaluation;
  const device = deviceOf(model);
  const kept = { predictions: [] as Tensor[], labels: [] as Tensor[] };
  const totals = { loss: 0, right: 0, counted: 0 };

  for await (const loaded of loadBatches(dataset, { batchSize })) {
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

  const metrics: Metrics = { loss: totals.loss / dataset.length };
  if (totals.counted > 0) metrics.accuracy = totals.right / totals.counted;
  if (!computeMetrics) return metrics;
  const labels = (): Tensor | undefined => (kept.labels.length > 0 ? joinPadded(kept.labels) : undefined);
  return {
    ...metrics,
    ...tidy(() => computeMetrics({ predictions: joinPadded(kept.predictions), labels: labels() })),
  };
}
