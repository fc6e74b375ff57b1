// Opens any image classifier for a Pipeline.
import fs from 'node:fs';
import path from 'node:path';
import { InputError } from '../common/errors.js';
import { readJsonObject } from '../common/files.js';
import { compile } from '../compiler/compiled-model.js';
import { loadableOf } from '../compiler/sections.js';
import { wholeProgramOf } from '../compiler/whole-program.js';
import { FILES } from '../formats/checkpoint.js';
import { folderOfImportedEncoder } from './imported-encoder.js';
import { fromPretrained } from '../models/pretrained.js';
import { programFormatOf } from '../models/programs.js';
import { modelKindOf } from '../models/registry.js';
import { abilitiesOf } from '../nn/abilities.js';
import type { Module } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';
import type { PipelineOptions } from '../runtime/base-pipeline.js';
import { Executor } from '../runtime/engine/executor.js';
import { type Config, inputShapeIn } from '../runtime/format/config.js';
import {
  checkImageTask,
  engineOf,
  type ImageEngine,
  ImagePipeline,
  imageShapeIn,
  isImageTask,
} from '../runtime/images/image-pipeline.js';
import { rand, tensor } from '../tensor/create.js';
import { tensorsIn, untracked } from '../tensor/scope.js';

const USUAL_SHAPE = [3, 224, 224];

function holdsImageModel(location: string): boolean {
  if (programFormatOf(location)) return !folderOfImportedEncoder(location);
  const file = path.join(location, FILES.config);
  const config: Config = fs.existsSync(file) ? readJsonObject(file, 'model config') : {};
  return modelKindOf(config) === 'vision' || 'pretrained_cfg' in config || inputShapeIn(config) !== undefined;
}

/** In the runtime if that has a step for all of the model, and otherwise compiled. */
async function engineFor(model: Module, shape: number[], threads: number | undefined): Promise<ImageEngine> {
  const program = untracked(() => {
    try {
      return loadableOf(wholeProgramOf(model, rand([2, ...shape]), false));
    } catch (error) {
      if (error instanceof InputError) return undefined;
      throw error;
    }
  });
  if (program && imageShapeIn(program.signature)) {
    return engineOf(await Executor.load(program, threads), shape);
  }
  const compiled = compile(model);
  return {
    shape,
    async run(pixels) {
      const [logits] = tensorsIn(await compiled.forwardAsync(tensor(pixels, { shape: [1, ...shape] })));
      return logits.to('float32').data() as Float32Array;
    },
    close: () => Promise.resolve(),
  };
}

/** The pipeline of an image classifier at this place; or nothing, if it holds none and that task is not asked for. */
export async function openImageModel(
  location: string,
  options: PipelineOptions & { task?: string },
): Promise<ImagePipeline | undefined> {
  const { task, modelPath, threads, maxQueue = Infinity } = options;
  if (!isImageTask(task) && (task !== undefined || !holdsImageModel(location))) return undefined;
  const model = fromPretrained<Module>(location);
  if (abilitiesOf(model).textInputs) throw new InputError(`${modelPath} is a model of text, not of images.`);
  const config = provenanceOf(model).config ?? {};
  if (task === undefined && programFormatOf(location) && !inputShapeIn(config)) {
    throw new InputError(
      `${modelPath} has no tokenizer beside it, and does not say that it takes images. Give it a file of numbers; or, for images, ask for the task image-classification.`,
    );
  }
  checkImageTask(config, task, modelPath);
  return new ImagePipeline(
    await engineFor(model, inputShapeIn(config) ?? USUAL_SHAPE, threads),
    config,
    maxQueue,
  );
}
