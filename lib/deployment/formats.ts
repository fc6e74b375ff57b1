import type { ExportFormat } from './export-format.js';
import { exportAsOnnx } from './onnx.js';
import { exportForRuntime } from './runtime.js';
import { exportForTransformersJs } from './transformers-js.js';

/** By the name that `export --format` takes. A new one is one file, and one line here. */
export const EXPORT_FORMATS = {
  onnx: exportAsOnnx,
  runtime: exportForRuntime,
  'transformers.js': exportForTransformersJs,
} satisfies Record<string, ExportFormat>;
