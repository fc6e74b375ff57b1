import fs from 'node:fs';
import path from 'node:path';
import { quantizersIn } from '../algorithms/quantization/fake-quantize.js';
import { checkText, describeValue, InputError, listSome, warn } from '../common/errors.js';
import { writeJson } from '../common/files.js';
import { checkOptions, getOrAdd, present } from '../common/objects.js';
import { kilobytes, percent } from '../common/units.js';
import { wholeProgramOf } from '../compiler/whole-program.js';
import { FILES } from '../formats/checkpoint.js';
import { readSentencePieces } from '../formats/sentencepiece.js';
import { removeCompanions, writeFiles } from '../formats/tokenizer-files.js';
import { findWeightsFile } from '../formats/weights.js';
import { leavesOf } from '../graph/graph.js';
import { isRuntimeFolder } from '../inference/runtime-locations.js';
import { textProgramOf } from '../compiler/text/text-program.js';
import type { TextInputs, TextModel } from '../models/encoders/text-model.js';
import { abilitiesOf } from '../nn/abilities.js';
import { type Inputs, runModel } from '../nn/inputs.js';
import { inEvalMode, Module } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';
import { mapSteps, type RuntimeProgram } from '../runtime/format/program.js';
import { isForText } from '../runtime/format/signature.js';
import { mapTensors } from '../runtime/format/steps.js';
import { RUNTIME_FILES } from '../runtime/format/stored-model.js';
import type { ModelOutputs, ShapedArray } from '../runtime/model-inputs.js';
import { Model } from '../runtime/model.js';
import type { StoredTokenizer } from '../runtime/tokenizer/description.js';
import { tokenizerDefinition } from '../runtime/tokenizer/folder/definition.js';
import { prepareTokenizer } from '../runtime/tokenizer/folder/prepare.js';
import { TokenizerSettings } from '../runtime/tokenizer/folder/settings.js';
import { tensor } from '../tensor/create.js';
import { tensorsIn, untracked } from '../tensor/scope.js';
import { isTensor, type Tensor } from '../tensor/tensor.js';
import { describeAgreement, type ExportOutcome, type ExportSettings } from './export-format.js';
import { forOtherTools } from './other-tools.js';
import { writeRuntimeModel } from './runtime-files.js';
import { leanFilesOf } from './serving-files.js';

/** In float, a larger share of the outputs' range means a wrong program. In int8, it is worth a warning. */
const FLOAT_TOLERANCE = 1e-3;
const INT8_TOLERANCE = 0.15;

function isEncoder(model: Module): model is TextModel {
  return abilitiesOf(model).encoder !== undefined;
}

/** A text model's tokenizer, as its file stores it. One that the runtime cannot run is refused. */
export function storedTokenizerOf(model: Module, source: string = 'this model'): StoredTokenizer | undefined {
  const { files, config = {} } = provenanceOf(model);
  const hasVocabulary = ['tokenizer.json', 'vocab.txt', 'vocab.json'].some((name) => name in files);
  if (!isEncoder(model) || !hasVocabulary) return undefined;
  const settings = new TokenizerSettings(files, config, source);
  const prepared = prepareTokenizer(tokenizerDefinition(settings, readSentencePieces), settings);
  if ('stored' in prepared) return prepared.stored;
  throw new InputError(
    `${prepared.refusal}. Serve its checkpoint with the main package, or export it with --format onnx.`,
  );
}

/** Writes the folder's files, and says how far its outputs are from the model's. */
async function writeAndCompare(
  model: Module,
  program: RuntimeProgram<Tensor>,
  tokenizer: StoredTokenizer | undefined,
  sample: Inputs,
  folder: string,
): Promise<number> {
  const { config } = provenanceOf(model);
  const beside = forOtherTools(config ?? {}, leanFilesOf(model));
  if (config) writeJson(path.join(folder, FILES.config), beside.config);
  writeFiles(folder, beside.files);
  writeRuntimeModel(program, { config: config ?? {}, tokenizer }, folder);

  const exported = await Model.load(folder);
  const { signature } = program;
  const given = leavesOf(sample, isTensor).map(([[key], input], index): [string, ShapedArray] => [
    isForText(signature) ? key : signature.inputs[index].name,
    { data: input.data(), shape: input.shape },
  ]);
  const actual = await exported.run(Object.fromEntries(given)).finally(() => exported.close());
  return untracked(() => differenceOn(sample, model, actual));
}

/** The largest difference, as a share of the checkpoint's largest output, or of 1 if that is smaller. Padding does not count. */
function differenceOn(sample: Inputs, model: Module, actual: ModelOutputs): number {
  const outputs = leavesOf(
    inEvalMode(model, () => runModel(model, sample)),
    isTensor,
  );
  const { encoder, skipsPadding } = abilitiesOf(model);
  const mask = encoder && !skipsPadding ? (sample as TextInputs).attention_mask : undefined;
  const differences = Object.entries(actual).map(([name, { data }], index) => {
    const [, expected] = encoder ? present(outputs.find(([[key]]) => key === name)) : outputs[index];
    const gap = tensor(data, { shape: expected.shape }).sub(expected).abs();
    const real = mask ? gap.reshape(...mask.shape, -1).mul(mask.unsqueeze(2)) : gap;
    return real.max().item() / Math.max(1, expected.abs().max().item());
  });
  return Math.max(...differences);
}

/** The model's program, with tensors that outlive any scope. */
export function programOf(model: Module, sample: Inputs, int8: boolean): RuntimeProgram<Tensor> {
  return untracked(() => {
    const program = isEncoder(model) ? textProgramOf(model, int8) : wholeProgramOf(model, sample, int8);
    const copies = new Map<Tensor, Tensor>();
    const kept = (values: Tensor): Tensor => getOrAdd(copies, values, () => values.detach().keep());
    return mapSteps(program, (steps) => steps.map((step) => mapTensors(step, kept)));
  });
}

/** Replaces the files of an earlier export. The model's own file comes last, in one step. */
function publish(draft: string, folder: string): void {
  if (isRuntimeFolder(folder)) {
    warn(`replacing the earlier export in ${folder}.`);
    removeCompanions(folder);
    fs.rmSync(path.join(folder, FILES.config), { force: true });
  }
  fs.cpSync(draft, folder, {
    recursive: true,
    filter: (file) => path.basename(file) !== RUNTIME_FILES.model,
  });
  fs.renameSync(path.join(draft, RUNTIME_FILES.model), path.join(folder, RUNTIME_FILES.model));
}

const differsBy = (share: number): string =>
  `the exported model's outputs differ from the checkpoint's by ${percent(share)} of their range`;

/** For a caller that measures the file's accuracy itself, and so needs no warning about its rounding. */
export async function writeForRuntime(
  model: Module,
  folder: string,
  { sample, int8 = false }: ExportSettings,
  tokenizer: StoredTokenizer | undefined = storedTokenizerOf(model),
): Promise<ExportOutcome & { report: RuntimeReport }> {
  if (findWeightsFile(folder) || fs.existsSync(path.join(folder, 'model.onnx'))) {
    throw new InputError(`${folder} holds a model in another format. Choose another --output-dir.`);
  }
  const program = programOf(model, sample, int8);
  const layers = program.steps.filter(
    ({ op, name }) => name !== undefined && /linear|depthwise|lookup/.test(op),
  );
  const floatLayers = [...new Set(layers.flatMap(({ name = '', scales }) => (scales ? [] : name)))];
  const hasInt8 = layers.some(({ scales }) => scales);
  fs.mkdirSync(folder, { recursive: true });
  const draft = fs.mkdtempSync(path.join(folder, '.draft-'));
  let maxError: number;
  try {
    maxError = await writeAndCompare(model, program, tokenizer, sample, draft);
    const isFloat = !hasInt8 && quantizersIn(model).length === 0;
    if (!(maxError <= (isFloat ? FLOAT_TOLERANCE : Infinity))) {
      throw new InputError(`Nothing was written: ${differsBy(maxError)}. Export with --format onnx.`);
    }
    publish(draft, folder);
  } finally {
    fs.rmSync(draft, { recursive: true, force: true });
  }

  const bytes = fs.statSync(path.join(folder, RUNTIME_FILES.model)).size;
  const rows = [
    ['wrote', `${folder}; its ${RUNTIME_FILES.model}, of ${kilobytes(bytes)}, is the whole model`],
    ['in float', hasInt8 ? listSome(floatLayers) || 'nothing' : 'everything; for more speed, add --int8'],
    ['checked', `in the runtime; ${describeAgreement(maxError)}`],
  ];
  return { report: { path: folder, bytes, floatLayers, maxError }, rows };
}

/** The `runtime` format. */
export async function exportForRuntime(
  model: Module,
  folder: string,
  settings: ExportSettings,
): Promise<ExportOutcome & { report: RuntimeReport }> {
  const outcome = await writeForRuntime(model, folder, settings);
  const { maxError } = outcome.report;
  if (maxError > INT8_TOLERANCE) warn(`${differsBy(maxError)}. Check its accuracy on your data.`);
  return outcome;
}

/** What `exportRuntime` wrote. */
export interface RuntimeReport {
  path: string;
  /** Of runtime.safetensors, which is the whole model. */
  bytes: number;
  /** The layers that are not in int8. */
  floatLayers: string[];
  /** The largest difference from the model on the sample, as a share of its largest output. */
  maxError: number;
}

/**
 * Writes a folder that `sparsetorch/runtime` runs with no libtorch, and checks it on `sample`, a batch of real inputs.
 * With `int8`, float layers are stored in eight bits too.
 *
 * @example
 * ```ts
 * import { exportRuntime, models, rand } from 'sparsetorch';
 *
 * await exportRuntime(new models.ConvNet(), rand([2, 1, 28, 28]), { outputDir: 'exported', int8: true });
 * ```
 */
export async function exportRuntime(
  model: Module,
  sample: Inputs,
  options: { outputDir: string; int8?: boolean },
): Promise<RuntimeReport> {
  if (!(model instanceof Module)) {
    throw new TypeError(`exportRuntime takes an nn.Module, but got ${describeValue(model)}.`);
  }
  checkOptions('exportRuntime', options, ['outputDir', 'int8']);
  checkText("exportRuntime's outputDir", options.outputDir);
  if (tensorsIn(sample).length === 0) {
    throw new InputError(
      `exportRuntime needs a sample of the model's inputs, but got ${describeValue(sample)}.`,
    );
  }
  const named = isEncoder(model) && isTensor(sample) ? { input_ids: sample } : sample;
  const { report } = await exportForRuntime(model, options.outputDir, { sample: named, int8: options.int8 });
  return report;
}
