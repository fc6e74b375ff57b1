import fs from 'node:fs';
import path from 'node:path';
import { quantizersIn } from '../algorithms/quantization/fake-quantize.js';
import { InputError } from '../common/errors.js';
import { readJsonObject } from '../common/files.js';
import { checkPositiveInteger } from '../common/numbers.js';
import { CompiledModel } from '../compiler/compiled-model.js';
import { loadableOf } from '../compiler/sections.js';
import { Snapshot } from '../compiler/snapshot.js';
import { Tokenizer } from '../data/tokenizer.js';
import { Checkpoint, FILES } from '../formats/checkpoint.js';
import { findWeightsFile } from '../formats/weights.js';
import { Session } from '../interchange/onnx/runtime.js';
import { checkpointOfImportedEncoder, folderOfImportedEncoder } from './imported-encoder.js';
import { loadTextModel, ownTaskOf } from '../models/encoders/load.js';
import { textProgramOf } from '../compiler/text/text-program.js';
import { hasModuleList } from '../models/encoders/sentence-folder.js';
import type { TextInputs, TextModel } from '../models/encoders/text-model.js';
import { canEncode, maxTokensOf, modelKindOf, unknownModelType } from '../models/registry.js';
import { provenanceOf } from '../nn/provenance.js';
import { BatchQueue } from '../runtime/engine/batch-queue.js';
import { Executor } from '../runtime/engine/executor.js';
import { type Config, labelsOf, numberIn } from '../runtime/format/config.js';
import type { LoadableModel } from '../runtime/format/program.js';
import { chooseTask, type ChosenTask, runnerOf, type TaskRunner } from '../runtime/runner.js';
import { canonicalTask, servedTaskOf, taskOf, type TextTask } from '../runtime/tasks/registry.js';
import { type KeepLogits, splitRowsOf } from '../runtime/tasks/task.js';
import type { Token } from '../runtime/tokenizer/token.js';
import { TASKS } from '../tasks/registry.js';
import { joinedOutputs } from '../tasks/task.js';
import { getNumThreads } from '../tensor/device.js';
import { hasTunedKernels } from '../tensor/native.js';
import { untracked } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';

const BATCH_SIZE = 16;

/** What computes a batch's outputs. */
interface Engine {
  run(inputs: TextInputs): Promise<Record<string, Tensor>>;
  close(): Promise<void>;
}

/** A text model that runs on padded batches: an export in ONNX Runtime, or a checkpoint, compiled. */
class ModelRunner implements TaskRunner {
  readonly task: TextTask;
  readonly isTaskNamed: boolean;
  readonly maxTokens: number;
  readonly maxLength: number;
  width: number = 0;
  private readonly queue = new BatchQueue<Token[], Float32Array[]>({
    run: (sequences) => this.runBatch(sequences),
    shareOf: () => 1 / BATCH_SIZE,
  });

  constructor(
    { task, isTaskNamed }: ChosenTask,
    readonly config: Config,
    readonly tokenizer: Tokenizer,
    private readonly engine: Engine,
  ) {
    this.task = task;
    this.isTaskNamed = isTaskNamed;
    this.maxTokens = maxTokensOf(config);
    this.maxLength = numberIn(config, 'max_seq_length') ?? this.maxTokens;
  }

  private async runBatch(sequences: Token[][]): Promise<Float32Array[][]> {
    const logits = joinedOutputs(TASKS[this.task].head, await this.engine.run(this.tokenizer.pad(sequences)));
    return sequences.map((_, row) =>
      splitRowsOf(logits.select(0, row).to('float32').data() as Float32Array, logits.size(-1)),
    );
  }

  /** The first run compiles, which must hold up no prediction. It also shows the width. */
  async warmedUp(): Promise<this> {
    const [[row]] = await this.runBatch([await this.tokenizer.encode('A first text.', { maxLength: 8 })]);
    this.width = row.length;
    return this;
  }

  /** Sequences of like length share a batch, and so do those of concurrent calls. It is a property, so that copies have it. */
  readonly logits = async <Kept>(
    sequences: Token[][],
    keep: KeepLogits<Kept>,
    signal?: AbortSignal,
  ): Promise<Kept[]> => {
    const order = [...sequences.keys()].sort((a, b) => sequences[a].length - sequences[b].length);
    const results = new Array<Kept>(sequences.length);
    const answers = await this.queue.add(
      order.map((index) => sequences[index]),
      signal,
    );
    for (const [at, index] of order.entries()) results[index] = keep(answers[at], index);
    return results;
  };

  async close(): Promise<void> {
    await this.queue.drained();
    await this.engine.close();
  }
}

function checkEncodes(config: Config, source: string): void {
  if (canEncode(config)) return;
  if (modelKindOf(config) === undefined) throw unknownModelType(source, config.model_type, ['encoder']);
  throw new InputError(`${source} is no text encoder, such as a BERT, which is what a Pipeline runs.`);
}

/** A checkpoint with the head for the wanted task, or for its own. Any encoder can give embeddings. */
export function loadForServing(
  checkpoint: Checkpoint,
  source: string,
  wanted: TextTask | undefined,
): { model: TextModel; chosen: ChosenTask } {
  const { config } = checkpoint;
  checkEncodes(config, source);
  const embeds = wanted === 'feature-extraction';
  if (modelKindOf(config) === 'decoder' && !embeds && !hasModuleList(checkpoint.root)) {
    throw new InputError(
      `${source} is a language model, and no text encoder. To take embeddings from it, ask for the task feature-extraction.`,
    );
  }
  const own = embeds ? wanted : ownTaskOf(checkpoint);
  const headless = own === 'feature-extraction' && !embeds && wanted !== undefined;
  if (headless && taskOf(config) !== wanted) {
    throw new InputError(
      `${source} has no head for ${wanted}. It gives embeddings, if you leave the task out; or fine-tune it first.`,
    );
  }
  const chosen = chooseTask(headless ? wanted : own, source, wanted);
  const needsOwnLoad =
    chosen.task === 'feature-extraction' || (chosen.task === 'text-ranking' && labelsOf(config).length === 1);
  return { model: loadTextModel(checkpoint, needsOwnLoad ? chosen.task : undefined, {}).eval(), chosen };
}

/** The model's program, unless the runtime has no step for some of it, or would not use its scales. */
function sourceFor(model: TextModel): LoadableModel | undefined {
  // An embedder's vectors must be those of its export, whatever else is in their batch.
  if (!hasTunedKernels() || (quantizersIn(model).length > 0 && model.taskName !== 'feature-extraction')) {
    return undefined;
  }
  try {
    return untracked(() => loadableOf(textProgramOf(model, false)));
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

async function openCheckpoint(
  location: string,
  source: string,
  wanted: TextTask | undefined,
  threads: number,
): Promise<TaskRunner> {
  const { model, chosen: task } = loadForServing(
    checkpointOfImportedEncoder(location) ?? new Checkpoint(location),
    source,
    wanted,
  );
  const tokenizer = Tokenizer.fromProvenance(provenanceOf(model), source);
  const program = sourceFor(model);
  if (program) {
    for (const parameter of model.parameters()) parameter.dispose();
    return runnerOf(await Executor.load(program, threads), task, model.config, tokenizer);
  }
  if (threads !== getNumThreads()) {
    throw new InputError(
      `${source} runs in libtorch, so 'threads' does not apply. Call setNumThreads, or export it with --format runtime.`,
    );
  }
  const compiled = new CompiledModel<TextModel>(new Snapshot(model));
  return new ModelRunner(task, model.config, tokenizer, {
    run: (inputs) => compiled.forwardAsync(inputs),
    close: () => Promise.resolve(),
  }).warmedUp();
}

async function openExport(
  file: string,
  source: string,
  wanted: TextTask | undefined,
  threads: number,
): Promise<ModelRunner> {
  const parent = path.resolve(path.dirname(file));
  const folder =
    path.basename(parent) === 'onnx' && !fs.existsSync(path.join(parent, FILES.config))
      ? path.dirname(parent)
      : parent;
  const config = readJsonObject(path.join(folder, FILES.config), 'model config');
  checkEncodes(config, source);
  const task = chooseTask(servedTaskOf(config), source, wanted);
  const tokenizer = Tokenizer.fromPretrained(folder);
  const session = await Session.serve(file, threads);
  const isTaken = ([name]: [string, Tensor]): boolean => session.inputNames.includes(name);
  return new ModelRunner(task, config, tokenizer, {
    run: (inputs) => session.run(Object.fromEntries(Object.entries(inputs).filter(isTaken))),
    close: () => session.close(),
  }).warmedUp();
}

/** True for a folder whose ONNX file has a head's results, and not only an encoder's states. */
function hasOwnHead(folder: string): boolean {
  const file = path.join(folder, FILES.config);
  return !fs.existsSync(file) || servedTaskOf(readJsonObject(file, 'model config')) !== undefined;
}

/** Opens an ONNX export or a checkpoint at `location`, for the task that it has a head for. Messages call it `source`. */
export async function openRunner(
  source: string,
  task: string | undefined,
  threads: number | undefined,
  location: string,
): Promise<TaskRunner> {
  const wanted = task === undefined ? undefined : canonicalTask(task);
  const count = checkPositiveInteger('threads', threads ?? getNumThreads());
  // A model from the hub may have an onnx folder beside its own weights.
  const names = findWeightsFile(location) ? ['model.onnx'] : ['model.onnx', 'onnx/model.onnx'];
  const file = location.endsWith('.onnx')
    ? location
    : names.map((name) => path.join(location, name)).find((name) => fs.existsSync(name));
  const folder = folderOfImportedEncoder(location);
  const isEncoderAlone =
    folder !== undefined && !(fs.existsSync(path.join(folder, FILES.config)) && hasOwnHead(folder));
  const isExport = file && (file === location ? !isEncoderAlone : hasOwnHead(location));
  return isExport ? openExport(file, source, wanted, count) : openCheckpoint(location, source, wanted, count);
}
