import { type Command, Option } from 'commander';
import path from 'node:path';
import { InputError } from '../common/errors.js';
import { isDirectory } from '../common/files.js';
import { range } from '../common/numbers.js';
import { keysOf } from '../common/objects.js';
import { kilobytes } from '../common/units.js';
import { Tokenizer } from '../data/tokenizer.js';
import { EXPORT_FORMATS } from '../deployment/formats.js';
import { exportGguf, GGUF_FILE, GGUF_TYPES, type GgufOptions } from '../deployment/gguf.js';
import { Checkpoint } from '../formats/checkpoint.js';
import { locateModel } from '../hub/locate.js';
import { loadForServing } from '../inference/runner.js';
import { checkpointOfImportedEncoder } from '../inference/imported-encoder.js';
import { hasModuleList } from '../models/encoders/sentence-folder.js';
import { fromPretrained } from '../models/pretrained.js';
import { canEncode, modelKindOf } from '../models/registry.js';
import { sampleInputs } from '../models/sample-inputs.js';
import { abilitiesOf } from '../nn/abilities.js';
import type { Inputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';
import { areSameHead, canonicalTask, findTask, type TextTask } from '../runtime/tasks/registry.js';
import { setUp } from '../setup/setup.js';
import { TASKS } from '../tasks/registry.js';
import { loadImages } from '../training/image-classification.js';
import { count } from './flags.js';
import { report, table } from './output.js';
import { sparsemlCheckpoint } from './sparseml.js';

interface Flags {
  task?: string;
  archKey?: string;
  datasetPath?: string;
  imageSize?: number;
  inputShapes?: string;
  outputDir: string;
  convertQat?: boolean;
  int8?: boolean;
  ggufType?: GgufOptions['type'];
  json?: boolean;
}

type FormatName = keyof typeof EXPORT_FORMATS;

/** Two texts of unequal length, so that the check covers padding. */
async function sampleTexts(model: Module, source: string): Promise<Inputs> {
  const tokenizer = Tokenizer.fromProvenance(provenanceOf(model), source);
  const padded = tokenizer.pad([
    await tokenizer.encode('Where does the river end?', { pair: 'It ends in the sea.', maxLength: 16 }),
    await tokenizer.encode('A short one.', { maxLength: 8 }),
  ]);
  const { textInputs = [] } = abilitiesOf(model);
  return Object.fromEntries(Object.entries(padded).filter(([name]) => textInputs.includes(name)));
}

async function sampleOf(
  model: Module,
  source: string,
  { datasetPath, imageSize, inputShapes }: Flags,
): Promise<Inputs> {
  if (abilitiesOf(model).encoder) return sampleTexts(model, source);
  if (datasetPath === undefined) return sampleInputs(model, { batchSize: 2, imageSize, inputShapes });
  const { train, validation } = await loadImages(datasetPath, model, { imageSize });
  const images = validation.length > 0 ? validation : train;
  const batch = await images.batch(range(Math.min(4, images.length)), { training: false, seed: 0 });
  return batch.inputs;
}

/** With `findsTask`, a text model with no head of its own is an embedder. */
function loadForExport(source: string, { task, archKey }: Flags, findsTask: boolean): Module {
  const location = locateModel(source);
  const checkpoint =
    checkpointOfImportedEncoder(location) ?? (isDirectory(location) ? new Checkpoint(location) : undefined);
  const wanted = task === undefined ? undefined : findTask(task);
  const isText =
    checkpoint &&
    (modelKindOf(checkpoint.config) === 'encoder' ||
      (canEncode(checkpoint.config) && hasModuleList(checkpoint.root)));
  const serves = (wanted && TASKS[wanted].head.isNamedInConfig) ?? (findsTask && isText);
  return checkpoint && serves
    ? loadForServing(checkpoint, source, wanted).model
    : fromPretrained<Module>(location, { archKey });
}

async function run(source: string, format: FormatName, flags: Flags, findsTask: boolean): Promise<void> {
  const { task, outputDir, convertQat, json } = flags;
  if (flags.ggufType) throw new InputError('--gguf-type is for --format gguf only.');
  await setUp();
  const model = loadForExport(source, flags, findsTask);
  const { encoder } = abilitiesOf(model);
  if (
    task !== undefined &&
    encoder &&
    !areSameHead(encoder.task as TextTask | undefined, canonicalTask(task))
  ) {
    const head = encoder.task ? `a head for ${encoder.task}` : 'no head';
    throw new InputError(
      `${source} has ${head}, not one for ${task}. Leave --task out to export it as it is, or fine-tune it first.`,
    );
  }
  const sample = await sampleOf(model, source, flags);
  const outcome = await EXPORT_FORMATS[format](model, outputDir, { sample, convertQat, int8: flags.int8 });
  report(json, outcome.report, () => table(outcome.rows, 2));
}

/** A language model is never in memory whole, and needs no sample. */
async function runForGguf(source: string, { outputDir, ggufType, int8, json }: Flags): Promise<void> {
  await setUp();
  const written = exportGguf(source, path.join(outputDir, GGUF_FILE), {
    type: ggufType ?? (int8 ? 'Q8_0' : undefined),
  });
  const types = Object.values(written.types);
  const counts = [...new Set(types)]
    .sort()
    .map((type) => `${types.filter((own) => own === type).length} in ${type}`);
  report(json, written, () =>
    table(
      [
        ['wrote', `${written.file}, ${kilobytes(written.bytes)}`],
        ['tensors', counts.join(', ')],
      ],
      2,
    ),
  );
}

function withSharedFlags(command: Command): Command {
  return command
    .option(
      '--task <name>',
      'what a text model does, such as text-classification (default: what its files say)',
    )
    .option('--arch-key <name>', 'the kind of network, such as resnet18, if the file does not say')
    .option('--image-size <pixels>', "the width and height of its images (default: the model's own)", count)
    .option(
      '--input-shapes <list>',
      'the sizes of the inputs, such as 2x13,2x4:int64, if the model does not say',
    )
    .option('--dataset-path <folder>', "real inputs, to check that the files give the model's answers")
    .option('--output-dir <folder>', 'where to write the result', 'deployment')
    .option(
      '--convert-qat',
      'for ONNX: write integer operators in the place of QuantizeLinear and DequantizeLinear',
    )
    .option('--json', 'print JSON');
}

/** Adds `export`, and `export-onnx` with SparseML's flags. */
export function addExport(program: Command): void {
  const format = new Option('--format <name>', 'what to write').choices([...keysOf(EXPORT_FORMATS), 'gguf']);
  const ggufType = new Option(
    '--gguf-type <type>',
    'for GGUF: how to store the weights that no recipe has rounded (default: F16)',
  ).choices(GGUF_TYPES);
  withSharedFlags(program.command('export <checkpoint>').addOption(format.makeOptionMandatory()))
    .option(
      '--int8',
      'round the weights to 8-bit integers, which makes the model smaller and faster and needs no data',
    )
    .addOption(ggufType)
    .description('write a checkpoint for deployment, and check the files')
    .action((source: string, flags: Flags & { format: FormatName | 'gguf' }) =>
      flags.format === 'gguf' ? runForGguf(source, flags) : run(source, flags.format, flags, true),
    );

  const onnx = program
    .command('export-onnx')
    .description('write a checkpoint as ONNX, and check the file')
    .option('--model-path <path>', 'the checkpoint to export')
    .option('--checkpoint-path <path>', 'the same as --model-path');
  withSharedFlags(onnx).action((flags: Flags & { modelPath?: string; checkpointPath?: string }) => {
    const source = flags.modelPath ?? flags.checkpointPath;
    if (source === undefined) throw new InputError('Say what to export with --model-path.');
    return run(sparsemlCheckpoint(source), 'onnx', flags, false);
  });
}
