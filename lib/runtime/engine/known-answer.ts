// A test that a native binary must pass as it loads: a float layer and an int8 one, against plain arithmetic.
import { engineBytesOf } from '../format/program.js';
import type { Dtype, TensorBytes } from '../format/safetensors.js';
import type { Step } from '../format/steps.js';
import { codeOf } from '../support/errors.js';
import { range, sum } from '../support/numbers.js';
import type { EngineBatch, EngineBytes, EngineOptions, Loaded } from './engine.js';

/** Neither fills a whole number of tiles. */
const ROWS = 7;
const WIDTH = 20;

/** The calls that the test makes. */
interface Testable {
  loadNow(bytes: EngineBytes, options: EngineOptions): Loaded;
  runNow(batch: EngineBatch, handle: unknown): void;
  free(handle: unknown): void;
}

const tensorOf = (dtype: Dtype, shape: number[], values: Float32Array | Int8Array): TensorBytes => ({
  dtype,
  shape,
  bytes: new Uint8Array(values.buffer),
});

/** Whole numbers of a byte's full range, in no order. Sums of their products are exact in floats too. */
const scattered = (count: number, step: number): number[] =>
  range(count).map((at) => (at * step + 255) % 256);

function checkRefusal(addon: Testable, options: EngineOptions): void {
  try {
    addon.loadNow({ pieces: [] }, options);
  } catch (error) {
    if (codeOf(error) === 'damaged') return;
  }
  throw new Error('it does not refuse an empty file');
}

/** Throws if the loops that this CPU gets are wrong. */
export function checkKnownAnswer(addon: Testable, instructionSets: string): void {
  const inputs = scattered(ROWS * WIDTH, 37);
  const weights = scattered(WIDTH * WIDTH, 101).map((byte) => byte - 128);
  const square = [WIDTH, WIDTH];
  const steps: Step<TensorBytes>[] = [
    { op: 'input', inputs: [], shape: [1, 1, WIDTH] },
    { op: 'linear', inputs: [0], weight: tensorOf('F32', square, Float32Array.from(weights)) },
    {
      op: 'linear',
      inputs: [0],
      weight: tensorOf('I8', square, Int8Array.from(weights)),
      scales: tensorOf('F32', [WIDTH], new Float32Array(WIDTH).fill(1)),
      quantizer: [1, 0, 255],
    },
  ];
  const options = { threads: 1, instructionSets, kernels: 'dense', skipsChecksum: true };
  const { handle } = addon.loadNow(engineBytesOf({ steps, outputs: [{ step: 1 }, { step: 2 }] }), options);
  const outputs = [new Float32Array(ROWS * WIDTH), new Float32Array(ROWS * WIDTH)];
  addon.runNow(
    { starts: Int32Array.from(range(ROWS + 1)), inputs: [Float32Array.from(inputs)], outputs },
    handle,
  );
  addon.free(handle);

  const columns = range(WIDTH);
  const expected = range(ROWS).flatMap((row) =>
    columns.map((output) =>
      sum(columns.map((at) => inputs[row * WIDTH + at] * weights[output * WIDTH + at])),
    ),
  );
  if (outputs.some((values) => values.some((value, at) => value !== expected[at]))) {
    throw new Error('it gives a wrong answer to its test');
  }
  checkRefusal(addon, options);
}
