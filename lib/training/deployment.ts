import path from 'node:path';
import { InputError } from '../common/errors.js';
import { writeAtomically, writeJson } from '../common/files.js';
import { FILES, heritageOf } from '../formats/checkpoint.js';
import type { Inputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { type ExportOptions, type ExportReport, ModuleExporter } from '../onnx/exporter.js';
import { rand } from '../tensor/create.js';
import { withSeed } from '../tensor/random.js';
import type { Tensor } from '../tensor/tensor.js';

export function sampleImages(model: Module): Tensor {
  const shape = heritageOf(model).config?.input_shape;
  if (!Array.isArray(shape))
    throw new InputError('Nothing says what inputs this model takes. Pass --dataset-path.');
  return withSeed(0, () => rand([2, ...(shape as number[])]));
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
