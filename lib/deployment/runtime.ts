import fs from 'node:fs';
import path from 'node:path';
import { sparsityOf } from '../algorithms/pruning/masks.js';
import { quantizersIn } from '../algorithms/quantization/fake-quantize.js';
import { InputError, listSome, warn } from '../common/errors.js';
import { writeJson } from '../common/files.js';
import { mapValues, present } from '../common/objects.js';
import { kilobytes, percent } from '../common/units.js';
import { FILES } from '../formats/checkpoint.js';
import { writeSafetensors } from '../formats/safetensors.js';
import { removeCompanions, writeFiles } from '../formats/tokenizer-files.js';
import { findWeightsFile } from '../formats/weights.js';
import { prunableParameters } from '../match/parameters.js';
import type { TextInputs, TextModel } from '../models/encoders/text-model.js';
import { describeEncoders } from '../models/registry.js';
import { abilitiesOf, isInBlocks } from '../nn/abilities.js';
import { heritageOf } from '../nn/heritage.js';
import type { Module } from '../nn/module.js';
import { Model } from '../runtime/model.js';
import { isRuntimeFolder, RUNTIME_FILES, RUNTIME_FORMAT_VERSION } from '../runtime/program-file.js';
import { tensor } from '../tensor/create.js';
import { noGrad } from '../tensor/scope.js';
import { numbersOf } from '../tensor/tensor.js';
import type { ExportOutcome, ExportSettings } from './formats.js';
import { type RuntimeProgram, runtimeProgramOf } from './runtime-program.js';

/** In float, a larger share of the outputs' range means a wrong program. In int8, it is worth a warning. */
const FLOAT_TOLERANCE = 1e-3;
const INT8_TOLERANCE = 0.15;

function isEncoder(model: Module): model is TextModel {
  return abilitiesOf(model).encoder !== undefined;
}

function writeFolder(model: TextModel, { signature, steps, tensors }: RuntimeProgram, folder: string): void {
  writeSafetensors(path.join(folder, RUNTIME_FILES.weights), tensors);
  writeJson(path.join(folder, FILES.config), model.config);
  writeFiles(folder, heritageOf(model).files);
  writeJson(path.join(folder, RUNTIME_FILES.program), {
    format_version: RUNTIME_FORMAT_VERSION,
    ...signature,
    steps,
  });
}

/** The largest difference at a real token, as a share of the checkpoint's largest output, or of 1 if that is smaller. */
async function differenceOn(sample: TextInputs, model: TextModel, folder: string): Promise<number> {
  const exported = await Model.load(folder);
  const inputs = mapValues(sample, (input) => ({ data: numbersOf(input.flatten()), shape: input.shape }));
  const actual = await exported
    .run({ ...inputs, input_ids: inputs.input_ids })
    .finally(() => exported.close());
  const mask = present(sample.attention_mask);
  const differences = Object.entries(noGrad(() => model.forward(sample))).map(([name, expected]) => {
    const gap = tensor(actual[name].data, { shape: expected.shape }).sub(expected).abs();
    const isPerToken = !abilitiesOf(model).skipsPadding;
    const real = isPerToken ? gap.reshape(...mask.shape, -1).mul(mask.unsqueeze(2)) : gap;
    return real.max().item() / Math.max(1, expected.abs().max().item());
  });
  return Math.max(...differences);
}

/** Replaces the files of an earlier export. The program comes last, and so marks the folder whole. */
function publish(draft: string, folder: string): void {
  if (isRuntimeFolder(folder)) {
    warn(`replacing the earlier export in ${folder}.`);
    fs.rmSync(path.join(folder, RUNTIME_FILES.program));
    removeCompanions(folder);
  }
  fs.cpSync(draft, folder, {
    recursive: true,
    filter: (file) => path.basename(file) !== RUNTIME_FILES.program,
  });
  fs.renameSync(path.join(draft, RUNTIME_FILES.program), path.join(folder, RUNTIME_FILES.program));
}

/** The `runtime` format. */
export async function exportForRuntime(
  model: Module,
  folder: string,
  { sample, int8 = false }: ExportSettings,
): Promise<ExportOutcome> {
  if (!isEncoder(model)) {
    throw new InputError(`The runtime runs ${describeEncoders()} models. Export others with --format onnx.`);
  }
  if (findWeightsFile(folder) || fs.existsSync(path.join(folder, 'model.onnx'))) {
    throw new InputError(`${folder} holds a model in another format. Choose another --output-dir.`);
  }
  const program = noGrad(() => runtimeProgramOf(model, int8));
  const { int8Layers, floatLayers } = program;
  fs.mkdirSync(folder, { recursive: true });
  const draft = fs.mkdtempSync(path.join(folder, '.draft-'));
  let maxError: number;
  try {
    writeFolder(model, program, draft);
    maxError = await differenceOn(sample as TextInputs, model, draft);
    const isFloat = int8Layers.length === 0 && quantizersIn(model).length === 0;
    const problem = `the exported model's outputs differ from the checkpoint's by ${percent(maxError)} of their range`;
    if (!(maxError <= (isFloat ? FLOAT_TOLERANCE : Infinity))) {
      throw new InputError(`Nothing was written: ${problem}. Export with --format onnx.`);
    }
    if (maxError > INT8_TOLERANCE) warn(`${problem}. Check its accuracy on your data.`);
    publish(draft, folder);
  } finally {
    fs.rmSync(draft, { recursive: true, force: true });
  }

  const sparsity = sparsityOf(
    prunableParameters(model).flatMap(([name, weight]) => (isInBlocks(model, name) ? weight : [])),
  );
  if (sparsity > 0.1) {
    warn(
      `${percent(sparsity)} of the weights are zeros, which the runtime stores and multiplies like any others.`,
    );
  }
  const bytes = fs.statSync(path.join(folder, RUNTIME_FILES.weights)).size;
  const rows = [
    ['wrote', `${folder}, ${kilobytes(bytes)} of weights`],
    ['in float', int8Layers.length > 0 ? listSome(floatLayers) : 'everything; for more speed, add --int8'],
    ['checked', `in the runtime; outputs differ by ${maxError.toExponential(1)} of their range`],
  ];
  return { report: { path: folder, bytes, floatLayers, maxError }, rows };
}
