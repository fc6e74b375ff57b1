// How every quantizer acts for the length of one call. Capture and teachers set it, and need no more of quantization.

/** Observers learn in training alone; in eval mode too; never, even with no scale yet; or nothing is quantized. */
export type QuantizerMode = 'normal' | 'calibrating' | 'strict' | 'bypassed';

let mode: QuantizerMode = 'normal';

/** Runs `fn` with all quantizers in that mode. */
export function withQuantizers<Result>(wanted: QuantizerMode, fn: () => Result): Result {
  const before = mode;
  mode = wanted;
  try {
    return fn();
  } finally {
    mode = before;
  }
}

/** The mode that is in force. */
export function quantizerMode(): QuantizerMode {
  return mode;
}
