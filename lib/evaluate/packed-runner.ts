// An embedder as it is when its vectors are stored with fewer dimensions or fewer bits.
import { InputError } from '../common/errors.js';
import { present } from '../common/objects.js';
import type { TaskRunner } from '../runtime/runner.js';
import { SENTENCE_KEY, sentenceSettingsIn } from '../runtime/tasks/sentence-settings.js';
import { packerFor, type Precision } from '../runtime/vectors/packing.js';

/** How vectors are stored. */
export interface VectorForm {
  precision?: Precision;
  truncateDim?: number;
}

/** For people. */
export const describeForm = ({ precision, truncateDim }: VectorForm): string =>
  [truncateDim && `${truncateDim} dimensions`, precision].filter(Boolean).join(', ');

/** The values whose dot product `VectorIndex` takes. */
function unpackerFor(precision: Precision): (vector: Float32Array) => Float32Array {
  if (precision.endsWith('binary')) return (vector) => vector.map((value) => (value > 0 ? 1 : -1));
  const pack = packerFor(precision === 'float32' ? precision : 'int8');
  return (vector) => Float32Array.from(pack(vector));
}

/** It shares the model, so only `runner` need be closed. */
export function packedRunner(
  runner: TaskRunner,
  { precision = 'float32', truncateDim }: VectorForm,
): TaskRunner {
  if (runner.task !== 'feature-extraction') {
    throw new InputError(
      `--precision and --truncate-dim are for embedders, but this model does ${runner.task}.`,
    );
  }
  const settings = sentenceSettingsIn(runner.config);
  const whole = present(runner.width);
  const width = truncateDim ?? settings.truncateDim ?? whole;
  if (width > whole) {
    throw new InputError(`--truncate-dim is ${width}, but the model's vectors have only ${whole} values.`);
  }
  const unpack = unpackerFor(precision);
  const stored = { ...settings, truncateDim: null, ...(precision !== 'float32' && { similarity: 'dot' }) };
  return {
    ...runner,
    width,
    config: { ...runner.config, [SENTENCE_KEY]: stored },
    logits: (sequences, keep, signal) =>
      runner.logits(sequences, ([vector], index) => keep([unpack(vector.subarray(0, width))], index), signal),
    close: () => Promise.resolve(),
  };
}
