// A model that takes arrays, whichever engine runs it.
import fs from 'node:fs';
import path from 'node:path';
import { resultsIn } from '../algorithms/thinning/curvature.js';
import { InputError, messageOf } from '../common/errors.js';
import { isDirectory, readJsonObject } from '../common/files.js';
import { present } from '../common/objects.js';
import type { WantedInput } from '../data/arrays/wanted.js';
import { FILES } from '../formats/checkpoint.js';
import { findLoneOnnx } from '../formats/weights.js';
import { folderOfImportedEncoder } from './imported-encoder.js';
import { fromPretrained } from '../models/pretrained.js';
import { programFormatNamed, programFormatOf } from '../models/programs.js';
import { canEncode, modelKindOf } from '../models/registry.js';
import { abilitiesOf } from '../nn/abilities.js';
import { type Inputs, mapInputs, runModel } from '../nn/inputs.js';
import { inEvalMode, type Module } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';
import { Executor } from '../runtime/engine/executor.js';
import { type Config, inputShapeIn } from '../runtime/format/config.js';
import { openStoredModel } from '../runtime/format/open.js';
import { type ArraySignature, isForText } from '../runtime/format/signature.js';
import { tensor } from '../tensor/create.js';
import { tensorsIn, untracked } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import { isRuntimeModel } from './runtime-locations.js';

/** The first of these that it has runs it. */
export interface ArrayModel {
  /** Gives the first output of an export in another engine. */
  runExport?: (inputs: Inputs) => Promise<Tensor>;
  executor?: Executor;
  model?: Module;
}

/** Some examples' inputs, as tensors and as the runtime takes them. */
export interface Items {
  count: number;
  inputs: Inputs;
  arrays: Float32Array[];
}

/** The executor wants the arrays in the order of its own inputs. */
export function arraysFor({ executor }: ArrayModel, arrays: Float32Array[]): Float32Array[] {
  const { signature, inputNames } = present(executor);
  return inputNames.map(
    (name) => arrays[(signature as ArraySignature).inputs.findIndex((input) => input.name === name)],
  );
}

/** `count` examples from `start` on. */
export function itemsOf(all: Inputs, start: number, count: number): Items {
  const inputs = mapInputs(all, (input) => input.slice(0, start, start + count));
  const tensors = tensorsIn(inputs);
  return {
    count: tensors[0].size(0),
    inputs,
    arrays: tensors.map((input) => input.to('float32').data() as Float32Array),
  };
}

/** The first output of a model in libtorch. A misfit of the data is the user's to mend. */
export function firstOutputOf(model: Module, inputs: Inputs): Tensor {
  try {
    return untracked(() => present(resultsIn(inEvalMode(model, () => runModel(model, inputs))).at(0)));
  } catch (error) {
    const shapes = tensorsIn(inputs).map(({ shape }) => `[${shape.join(', ')}]`);
    throw new InputError(
      `The model does not run on the data, whose inputs are ${shapes.join(' and ')}: ${messageOf(error)}`,
    );
  }
}

/** The model's first output. */
export async function outputsOf(served: ArrayModel, { count, inputs, arrays }: Items): Promise<Tensor> {
  const { model, executor, runExport } = served;
  if (runExport) return runExport(inputs);
  if (!executor) return firstOutputOf(present(model), inputs);
  const [values] = await executor.runArrays(count, arraysFor(served, arrays));
  return tensor(values, { shape: [count, ...(executor.signature as ArraySignature).outputs[0].shape] });
}

/** As far as its file says. An axis that may vary leaves an input's shape unknown. */
export function inputsWantedBy({ model, executor }: ArrayModel): WantedInput[] | undefined {
  if (executor) {
    return (executor.signature as ArraySignature).inputs.map((input) => ({ ...input, dtype: 'float32' }));
  }
  const { sample, inputNames, parameterNames } = abilitiesOf(present(model));
  const [first, second] = [4, 8].map((length) => tensorsIn(sample?.(1, length, length)));
  const shape = inputShapeIn(provenanceOf(present(model)).config);
  if (first.length === 0) {
    return shape ? [{ shape, dtype: 'float32' }] : parameterNames?.map((name) => ({ name }));
  }
  return first.map((values, at) => ({
    name: (inputNames?.(first) ?? parameterNames)?.at(at),
    dtype: values.dtype,
    shape: String(values.shape) === String(second[at].shape) ? values.shape.slice(1) : undefined,
  }));
}

function holdsArrayModel(location: string): boolean {
  if (folderOfImportedEncoder(findLoneOnnx(location) ?? location)) return false;
  if (!isDirectory(location)) return programFormatOf(location) !== undefined;
  const file = path.join(location, FILES.config);
  const config = fs.existsSync(file) ? readJsonObject(file, 'model config') : {};
  const isProgram =
    programFormatNamed(config.model_type) !== undefined || findLoneOnnx(location) !== undefined;
  return modelKindOf(config) === 'vision' || (isProgram && !canEncode(config));
}

/** Opens an export, a checkpoint or a model's file; or nothing, if that is one of text. Close its executor afterwards. */
export async function openArrayModel(
  location: string,
): Promise<(ArrayModel & { config: Config }) | undefined> {
  if (isRuntimeModel(location)) {
    const stored = await openStoredModel(location);
    return isForText(stored.signature)
      ? undefined
      : { config: await stored.config(), executor: await Executor.load(stored) };
  }
  // What compress made of a model that the runtime cannot run.
  const inner = path.join(location, 'checkpoint');
  const own = fs.existsSync(path.join(location, 'search.json')) && isDirectory(inner) ? inner : location;
  if (!holdsArrayModel(own)) return undefined;
  const model = fromPretrained<Module>(own);
  return { model, config: provenanceOf(model).config ?? {} };
}
