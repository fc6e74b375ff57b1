import fs from 'node:fs';
import path from 'node:path';
import type { Command } from 'commander';
import { quantizersIn } from '../algorithms/quantization/fake-quantize.js';
import { InputError, listSome, warn } from '../common/errors.js';
import { range } from '../common/numbers.js';
import { exportDeployment, sampleTexts } from '../deployment/onnx.js';
import type { ExportReport } from '../interchange/onnx/exporter.js';
import { INSTALL_RUNTIME } from '../interchange/onnx/runtime.js';
import { canonicalTask } from '../models/encoders/config.js';
import { TextModel } from '../models/encoders/text-model.js';
import { fromPretrained } from '../models/pretrained.js';
import { sampleInputs } from '../models/sample-inputs.js';
import type { Inputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { setUp } from '../setup/setup.js';
import { loadImages } from '../training/image-classification.js';
import { count } from './flags.js';
import { kilobytes, report, table } from './output.js';

interface Flags {
  modelPath?: string;
  checkpointPath?: string;
  task?: string;
  archKey?: string;
  datasetPath?: string;
  imageSize?: number;
  outputDir: string;
  convertQat?: boolean;
  json?: boolean;
}

function describe(
  { path: file, bytes, inputNames, outputNames, floatLayers, maxError }: ExportReport,
  isQuantized: boolean,
): string {
  const checked =
    maxError === undefined
      ? `no; for that, run \`${INSTALL_RUNTIME}\``
      : `in ONNX Runtime; outputs differ by ${maxError.toExponential(1)} of their range`;
  const rows = [
    ['wrote', `${file}, ${kilobytes(bytes)}`],
    ['signature', `${inputNames.join(', ')} -> ${outputNames.join(', ')}`],
    [
      'in float',
      isQuantized
        ? listSome(floatLayers) || 'no convolution or matrix product'
        : 'everything; the model is not quantized',
    ],
    ['checked', checked],
  ];
  return table(rows, 2);
}

async function exportOnnx({
  modelPath,
  checkpointPath,
  task,
  archKey,
  datasetPath,
  imageSize,
  outputDir,
  convertQat,
  json,
}: Flags): Promise<void> {
  const source = modelPath ?? checkpointPath;
  if (source === undefined) throw new InputError('Say what to export with --model-path.');
  await setUp();
  const model = fromPretrained<Module>(source, { archKey });
  if (task !== undefined && model instanceof TextModel && model.task !== canonicalTask(task)) {
    throw new InputError(
      `${source} has ${model.task ? `a head for ${model.task}` : 'no head'}, not one for ${task}. Fine-tune it first.`,
    );
  }
  const images = async (): Promise<Inputs> => {
    if (datasetPath === undefined) return sampleInputs(model, { batchSize: 2, imageSize });
    const { validation } = await loadImages(datasetPath, model, imageSize);
    return (await validation.batch(range(Math.min(4, validation.length)), { training: false, seed: 0 }))
      .inputs;
  };
  const sample = await (model instanceof TextModel ? sampleTexts(model, source) : images());
  if (fs.existsSync(path.join(outputDir, 'model.onnx')))
    warn(`replacing the earlier export in ${outputDir}.`);
  const result = await exportDeployment(model, outputDir, sample, { convertQat });
  report(json, result, () => describe(result, quantizersIn(model).length > 0));
}

export function addExportOnnx(program: Command): void {
  program
    .command('export-onnx')
    .description('write a checkpoint as ONNX, and check the file')
    .option('--model-path <path>', 'the checkpoint')
    .option('--checkpoint-path <path>', 'the same as --model-path')
    .option('--task <name>', "for a text model; by default its head's")
    .option('--arch-key <name>', 'for a bare weights file')
    .option('--image-size <pixels>', "the input's side (default: the checkpoint's)", count)
    .option('--dataset-path <folder>', 'real inputs to check with')
    .option('--output-dir <folder>', 'where to write', 'deployment')
    .option('--convert-qat', 'write integer operators, not QuantizeLinear/DequantizeLinear pairs')
    .option('--json', 'print JSON')
    .action(exportOnnx);
}
