import fs from 'node:fs';
import path from 'node:path';
import { InputError } from '../common/errors.js';
import { readJsonObject } from '../common/files.js';
import { CompiledModel } from '../compiler/compiled-model.js';
import { Snapshot } from '../compiler/snapshot.js';
import { type Token, Tokenizer } from '../data/tokenizer.js';
import { Checkpoint, FILES } from '../formats/checkpoint.js';
import { isHubId } from '../hub/ids.js';
import { locateModel } from '../hub/locate.js';
import { downloadModel } from '../hub/model.js';
import { Session } from '../interchange/onnx/runtime.js';
import { loadTextModel } from '../models/encoders/load.js';
import type { TextInputs, TextModel } from '../models/encoders/text-model.js';
import { describeEncoders, maxTokensOf, modelKindOf } from '../models/registry.js';
import { type Config, heritageOf, numberIn } from '../nn/heritage.js';
import { BatchQueue } from '../runtime/batch-queue.js';
import { isRuntimeFolder } from '../runtime/program-file.js';
import { headTaskIn, openRuntimeFolder, type TaskRunner } from '../runtime/runner.js';
import { canonicalTask, TASKS, type TextTask } from '../tasks/registry.js';
import { joinedOutputs, type KeepLogits, splitRowsOf } from '../tasks/task.js';
import type { Tensor } from '../tensor/tensor.js';

const BATCH_SIZE = 16;

/** What computes a batch's outputs. */
interface Engine {
  run(inputs: TextInputs): Promise<Record<string, Tensor>>;
  close(): Promise<void>;
}

/** A text model that is ready to run: an export in ONNX Runtime, or a checkpoint, compiled. */
class ModelRunner implements TaskRunner {
  readonly maxTokens: number;
  readonly maxLength: number;
  private readonly queue = new BatchQueue<Token[], Float32Array[]>(
    (sequences) => this.runBatch(sequences),
    () => 1 / BATCH_SIZE,
  );

  constructor(
    readonly task: TextTask,
    readonly config: Config,
    readonly tokenizer: Tokenizer,
    private readonly engine: Engine,
  ) {
    this.maxTokens = maxTokensOf(config);
    this.maxLength = numberIn(config, 'max_seq_length') ?? this.maxTokens;
  }

  private async runBatch(sequences: Token[][]): Promise<Float32Array[][]> {
    const logits = joinedOutputs(TASKS[this.task].head, await this.engine.run(this.tokenizer.pad(sequences)));
    return sequences.map((_, row) =>
      splitRowsOf(logits.select(0, row).to('float32').data() as Float32Array, logits.size(-1)),
    );
  }

  /** Sequences of like length share a batch, and so do those of concurrent calls. */
  async logits<Kept>(sequences: Token[][], keep: KeepLogits<Kept>, signal?: AbortSignal): Promise<Kept[]> {
    const order = [...sequences.keys()].sort((a, b) => sequences[a].length - sequences[b].length);
    const results = new Array<Kept>(sequences.length);
    await Promise.all(
      order.map(async (index) => {
        results[index] = keep(await this.queue.add(sequences[index], signal), index);
      }),
    );
    return results;
  }

  async close(): Promise<void> {
    await this.queue.drained();
    await this.engine.close();
  }
}

function taskIn(config: Config, source: string, wanted: TextTask | undefined): TextTask {
  if (modelKindOf(config) !== 'encoder') {
    throw new InputError(`${source} is no ${describeEncoders()}, which are what a Pipeline runs.`);
  }
  return headTaskIn(config, source, wanted);
}

async function openCheckpoint(
  location: string,
  source: string,
  wanted: TextTask | undefined,
): Promise<ModelRunner> {
  const checkpoint = new Checkpoint(location);
  const task = taskIn(checkpoint.config, source, wanted);
  const model = loadTextModel(checkpoint, undefined, {}).eval();
  const tokenizer = Tokenizer.fromHeritage(heritageOf(model), source);
  const compiled = new CompiledModel<TextModel>(new Snapshot(model));
  // Compiles now, so that no prediction holds up the main thread.
  await compiled.forwardAsync(tokenizer.pad([await tokenizer.encode('A first text.', { maxLength: 8 })]));
  return new ModelRunner(task, model.config, tokenizer, {
    run: (inputs) => compiled.forwardAsync(inputs),
    close: () => Promise.resolve(),
  });
}

async function openExport(file: string, source: string, wanted: TextTask | undefined): Promise<ModelRunner> {
  const folder = path.resolve(path.dirname(file));
  const config = readJsonObject(path.join(folder, FILES.config), 'model config');
  const task = taskIn(config, source, wanted);
  const tokenizer = Tokenizer.fromPretrained(folder);
  const session = await Session.serve(file);
  const isTaken = ([name]: [string, Tensor]): boolean => session.inputNames.includes(name);
  return new ModelRunner(task, config, tokenizer, {
    run: (inputs) => session.run(Object.fromEntries(Object.entries(inputs).filter(isTaken))),
    close: () => session.close(),
  });
}

/** Opens an exported folder, a checkpoint or a hub id, for the task that it has a head for. */
export async function openRunner(
  source: string,
  task: string | undefined,
  threads?: number,
): Promise<TaskRunner> {
  const wanted = task === undefined ? undefined : canonicalTask(task);
  const location = isHubId(source) ? await downloadModel(source) : locateModel(source);
  if (isRuntimeFolder(location)) return openRuntimeFolder(location, wanted, threads);
  if (threads !== undefined) {
    throw new InputError("'threads' is for a runtime folder. For a checkpoint, call setNumThreads.");
  }
  const file = location.endsWith('.onnx') ? location : path.join(location, 'model.onnx');
  return fs.existsSync(file) ? openExport(file, source, wanted) : openCheckpoint(location, source, wanted);
}
