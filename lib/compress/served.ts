// A candidate as its users will run it: in the runtime, from memory.
import { sum } from '../common/numbers.js';
import { loadableOf } from '../compiler/sections.js';
import { runtimeFilePieces, storedBytesOf } from '../deployment/runtime-files.js';
import { programOf } from '../deployment/runtime.js';
import type { ArrayModel } from '../inference/array-model.js';
import type { Inputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';
import { Executor } from '../runtime/engine/executor.js';
import type { Runner } from '../runtime/tasks/task.js';
import type { StoredTokenizer } from '../runtime/tokenizer/description.js';
import { tensorsIn } from '../tensor/scope.js';

/** One step of the runtime's. One without a layer of its own counts for the layer before it. */
export interface ServedStep {
  layer: string;
  /** It grows with that layer's size. */
  growsWithLayer: boolean;
  isInt8: boolean;
  isFloatProduct: boolean;
  bytes: number;
}

/** Without an executor, the model runs in libtorch, as it is. */
export interface Served extends ArrayModel {
  model: Module;
  executor?: Executor;
  /** For a text model that another engine runs. */
  runner?: Runner;
  steps: ServedStep[];
  bytes: number;
}

function inLibtorch(model: Module): Served {
  const steps = model.namedModules().map(([layer, module]) => {
    const own = module.children().length === 0 ? module.parameters() : [];
    return {
      layer,
      growsWithLayer: true,
      isInt8: false,
      isFloatProduct: own.some(({ ndim }) => ndim > 1),
      bytes: sum(own.map(({ nbytes }) => nbytes)),
    };
  });
  return { model, steps, bytes: sum(model.parameters().map(({ nbytes }) => nbytes)) };
}

/** Loads the model as an export of it would be. It throws if the runtime has no step for some of it. */
export async function serve(model: Module, sample: Inputs, inRuntime: boolean = true): Promise<Served> {
  if (!inRuntime) return inLibtorch(model);
  const program = programOf(model, sample, false);
  let layer = '';
  const steps = program.steps.map((step, at) => {
    const isShared = step.weight && program.steps.findIndex(({ weight }) => weight === step.weight) < at;
    layer = step.name ?? layer;
    const growsWithLayer = step.name !== undefined || ['attention', 'max_pool', 'rotary'].includes(step.op);
    const isInt8 = step.op === 'linear' && step.scales !== undefined;
    return {
      layer,
      growsWithLayer,
      isInt8,
      isFloatProduct: step.op === 'linear' && !isInt8,
      bytes: isShared ? 0 : storedBytesOf(step),
    };
  });
  const ofFirstTier =
    sum((program.firstTier?.steps ?? []).map(storedBytesOf)) + (program.firstTier?.strangeness.length ?? 0);
  const loadable = loadableOf(program);
  for (const stored of tensorsIn(program)) stored.dispose();
  return {
    model,
    executor: await Executor.load(loadable),
    steps,
    bytes: sum(steps.map(({ bytes }) => bytes)) + ofFirstTier,
  };
}

/** Of the one file that an export of it would have. */
export function fileBytesOf(
  { model, executor, bytes }: Served,
  sample: Inputs,
  tokenizer: StoredTokenizer | undefined,
): number {
  if (!executor) return bytes;
  const program = programOf(model, sample, false);
  const pieces = runtimeFilePieces(program, { config: provenanceOf(model).config ?? {}, tokenizer });
  for (const stored of tensorsIn(program)) stored.dispose();
  return sum(pieces.map(({ length }) => length));
}

/** Serves a model for as long as `use` takes. */
export async function whileServed<Result>(
  model: Module,
  sample: Inputs,
  inRuntime: boolean,
  use: (served: Served) => Promise<Result>,
): Promise<Result> {
  const served = await serve(model, sample, inRuntime);
  try {
    return await use(served);
  } finally {
    await served.executor?.close();
  }
}
