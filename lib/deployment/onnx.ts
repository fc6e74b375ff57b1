import fs from 'node:fs';
import path from 'node:path';
import { quantizersIn } from '../algorithms/quantization/fake-quantize.js';
import { InputError, listSome, warn } from '../common/errors.js';
import { writeAtomically, writeJson } from '../common/files.js';
import { kilobytes } from '../common/units.js';
import { FILES } from '../formats/checkpoint.js';
import { isCompanion, removeCompanions } from '../formats/tokenizer-files.js';
import { type ExportOptions, type ExportReport, ModuleExporter } from '../interchange/onnx/exporter.js';
import { INSTALL_RUNTIME } from '../interchange/onnx/peer.js';
import { heritageOf } from '../nn/heritage.js';
import type { Inputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { isRuntimeFolder } from '../runtime/program-file.js';
import type { ExportOutcome, ExportSettings } from './formats.js';

/** Writes model.onnx, with the files that a server needs beside it. */
export async function exportDeployment(
  model: Module,
  folder: string,
  sample: Inputs,
  options: ExportOptions = {},
): Promise<ExportReport> {
  const replacesExport = fs.existsSync(path.join(folder, 'model.onnx'));
  const report = await new ModuleExporter(model, folder).exportOnnx(sample, options);
  if (replacesExport) removeCompanions(folder);
  writeAtomically(path.join(folder, FILES.config), (draft) =>
    writeJson(draft, heritageOf(model).config ?? {}),
  );
  for (const [name, contents] of Object.entries(heritageOf(model).files)) {
    if (isCompanion(name)) {
      writeAtomically(path.join(folder, name), (draft) => fs.writeFileSync(draft, contents));
    }
  }
  return report;
}

function describeCheck({ maxError }: ExportReport): string {
  if (maxError === undefined) return `no; for that, run \`${INSTALL_RUNTIME}\``;
  return `in ONNX Runtime; outputs differ by ${maxError.toExponential(1)} of their range`;
}

/** The `onnx` format. */
export async function exportAsOnnx(
  model: Module,
  folder: string,
  { sample, convertQat, int8 }: ExportSettings,
): Promise<ExportOutcome> {
  if (int8) {
    throw new InputError(
      '--int8 is for --format runtime. For ONNX, quantize the checkpoint with a recipe first.',
    );
  }
  if (isRuntimeFolder(folder)) {
    throw new InputError(`${folder} holds a model in another format. Choose another --output-dir.`);
  }
  if (fs.existsSync(path.join(folder, 'model.onnx'))) warn(`replacing the earlier export in ${folder}.`);
  const report = await exportDeployment(model, folder, sample, { convertQat });
  const inFloat =
    quantizersIn(model).length > 0
      ? listSome(report.floatLayers) || 'no convolution or matrix product'
      : 'everything; the model is not quantized';
  const rows = [
    ['wrote', `${report.path}, ${kilobytes(report.bytes)}`],
    ['signature', `${report.inputNames.join(', ')} -> ${report.outputNames.join(', ')}`],
    ['in float', inFloat],
    ['checked', describeCheck(report)],
  ];
  return { report, rows };
}
