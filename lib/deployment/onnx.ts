import fs from 'node:fs';
import path from 'node:path';
import { quantizersIn } from '../algorithms/quantization/fake-quantize.js';
import { InputError, listSome, warn } from '../common/errors.js';
import { writeAtomically, writeJson } from '../common/files.js';
import { kilobytes, percent } from '../common/units.js';
import { FILES } from '../formats/checkpoint.js';
import { isCompanion, removeCompanions } from '../formats/tokenizer-files.js';
import { leavesOf } from '../graph/graph.js';
import { isRuntimeFolder } from '../inference/runtime-locations.js';
import { type ExportOptions, type ExportReport, ModuleExporter } from '../interchange/onnx/exporter.js';
import { load, save } from '../interchange/onnx/file.js';
import { hasRuntime, INSTALL_RUNTIME } from '../interchange/onnx/peer.js';
import { Session } from '../interchange/onnx/runtime.js';
import { quantizeByToken } from '../interchange/onnx/token-scales.js';
import { floatLayersOf, verify } from '../interchange/onnx/verify.js';
import { describedAtOwnSize } from '../models/vision/hub-folder.js';
import type { Inputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';
import { isTensor } from '../tensor/tensor.js';
import { describeAgreement, type ExportOutcome, type ExportSettings } from './export-format.js';

/** A larger share of the outputs' range is worth a warning. */
const INT8_TOLERANCE = 0.25;

/** Writes model.onnx, with the files that a server needs beside it. */
export async function exportDeployment(
  model: Module,
  folder: string,
  sample: Inputs,
  options: ExportOptions = {},
): Promise<ExportReport> {
  const replacesExport = fs.existsSync(path.join(folder, 'model.onnx'));
  const report = await new ModuleExporter(model, folder).exportOnnx(sample, options);
  writeServingFiles(model, folder, replacesExport);
  return report;
}

/** Writes the config and the tokenizer, after removing those of an export that is being replaced. */
export function writeServingFiles(model: Module, folder: string, replacesExport: boolean): void {
  if (replacesExport) removeCompanions(folder);
  const { config, files } = describedAtOwnSize(provenanceOf(model));
  writeAtomically(path.join(folder, FILES.config), (draft) => writeJson(draft, config));
  for (const [name, contents] of Object.entries(files)) {
    if (isCompanion(name)) {
      writeAtomically(path.join(folder, name), (draft) => fs.writeFileSync(draft, contents));
    }
  }
}

/** Writes a float export in int8, with no calibration, and compares the two on `sample`. */
export async function quantizeExport(
  float: ExportReport,
  file: string,
  sample: Inputs,
): Promise<ExportReport> {
  const inputs = Object.fromEntries(
    leavesOf(sample, isTensor).map(([, input], index) => [float.inputNames[index], input]),
  );
  const session = (await hasRuntime()) ? await Session.open(float.path) : undefined;
  const outputs = await session?.run(inputs);
  await session?.close();
  const graph = load(float.path);
  if (quantizeByToken(graph) === 0) {
    warn(
      `${file} has no layer that can be rounded to int8 without example data. Leave --int8 out, or use compress.`,
    );
  }
  const report = {
    ...float,
    path: file,
    bytes: save(graph, file),
    floatLayers: floatLayersOf(graph, true),
    maxError: undefined,
  };
  if (!outputs) return report;
  const { error } = await verify(file, [{ inputs, outputs: Object.values(outputs) }], false);
  if (!(error <= INT8_TOLERANCE)) {
    warn(
      `the outputs of ${file} differ by ${percent(error)} of their range. Check its accuracy on your data.`,
    );
  }
  return { ...report, maxError: error };
}

/** For people. */
export function describeCheck({ maxError }: ExportReport): string {
  if (maxError === undefined) return `no; for that, run \`${INSTALL_RUNTIME}\``;
  return `in ONNX Runtime; ${describeAgreement(maxError)}`;
}

/** The `onnx` format. */
export async function exportAsOnnx(
  model: Module,
  folder: string,
  { sample, convertQat, int8 }: ExportSettings,
): Promise<ExportOutcome> {
  if (isRuntimeFolder(folder)) {
    throw new InputError(`${folder} holds a model in another format. Choose another --output-dir.`);
  }
  if (fs.existsSync(path.join(folder, 'model.onnx'))) warn(`replacing the earlier export in ${folder}.`);
  const written = await exportDeployment(model, folder, sample, { convertQat });
  const report = int8 ? await quantizeExport(written, written.path, sample) : written;
  const inFloat =
    int8 || quantizersIn(model).length > 0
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
