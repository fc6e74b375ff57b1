import path from 'node:path';
import { InputError } from '../common/errors.js';
import { writeAtomically, writeJson } from '../common/files.js';
import { FILES } from '../formats/checkpoint.js';
import { heritageOf } from '../formats/heritage.js';
import type { Inputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { type ExportOptions, type ExportReport, ModuleExporter } from '../onnx/exporter.js';
import { rand } from '../tensor/create.js';
import { withSeed } from '../tensor/random.js';
import type { Tensor } from '../tensor/tensor.js';

export function sampleImages(model: Module, side?: number): Tensor {
  const saved = heritageOf(model).config?.input_shape as number[] | undefined;
  const shape = side === undefined ? saved : [saved?.[0] ?? 3, side, side];
  if (!shape)
    throw new InputError('Nothing says what inputs this model takes. Pass --dataset-path or --image-size.');
  return withSeed(0, () => rand([2, ...shape]));
}

/** Writes model.onnx, with the files that a server needs beside it. */
export async function exportDeployment(
  model: Module,
  folder: string,
  sample: Inputs,
  options: ExportOptions = {},
): Promise<ExportReport> {
  const report = await new ModuleExporter(model, folder).exportOnnx(sample, options);
  writeAtomically(path.join(folder, FILES.config), (draft) =>
    writeJson(draft, heritageOf(model).config ?? {}),
  );
  return report;
}
