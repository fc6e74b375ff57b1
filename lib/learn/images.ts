// A folder of images, with a folder for each class, as material.
import fs from 'node:fs';
import path from 'node:path';
import { InputError } from '../common/errors.js';
import { present } from '../common/objects.js';
import { contentKeysOf } from '../data/image-files.js';
import { filesOf, imagesLike, loadImageFolders } from '../data/image-folder.js';
import { fetchModel } from '../hub/locate.js';
import { arraysFor, itemsOf } from '../inference/array-model.js';
import { fromPretrained } from '../models/pretrained.js';
import { replaceHead } from '../models/vision/classifier-head.js';
import { abilitiesOf } from '../nn/abilities.js';
import { labelConfig } from '../nn/class-names.js';
import type { Inputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';
import { splitRowsOf } from '../runtime/tasks/task.js';
import { tensorsIn } from '../tensor/scope.js';
import type { Material } from './material.js';
import type { LearnSettings } from './options.js';

const ENCODER = 'facebook/dinov2-small';

/** Reads the folder, and loads an encoder. Any validation folder in it counts as more examples. */
export async function imageMaterial({ data, model: given, descriptions }: LearnSettings): Promise<Material> {
  if (descriptions.size > 0) {
    throw new InputError(
      "--labels is for texts. The classes of images are their folders' names, so leave it out.",
    );
  }
  const encoder = given ?? ENCODER;
  const asked = performance.now();
  const location = await fetchModel(encoder);
  const downloadSeconds = (performance.now() - asked) / 1000;
  const model = fromPretrained<Module>(location).eval();
  if (abilitiesOf(model).textInputs) {
    throw new InputError(
      `${encoder} is a model of text, but ${data} is a folder, which learn takes for images. Name a table of texts.`,
    );
  }
  const found = await loadImageFolders(data, { model, ignoreCase: true, validationSplitPercentage: 0 });
  const { classes: names, inputShape } = found;
  const files = [found.train, found.validation].flatMap((part) => present(filesOf(part)));
  const all = imagesLike(found.train, files);
  replaceHead(model, names.length);
  provenanceOf(model).config = {
    ...provenanceOf(model).config,
    ...labelConfig(names),
    input_shape: [...inputShape],
  };
  const keys = contentKeysOf(files.map(({ file }) => file));
  const batch = async (positions: readonly number[], seed?: number): Promise<Inputs> =>
    (await all.batch(positions, { training: seed !== undefined, seed: seed ?? 0 })).inputs;
  return {
    kind: 'image',
    encoder,
    notes: [],
    names,
    hasLabelSets: false,
    examples: files.map(({ file, label }, at) => ({
      shown: path.relative(data, file),
      place: names[label],
      key: keys[at],
      classes: [label],
    })),
    model: model.eval(),
    downloadSeconds,
    batch,
    async run(executor, _config, positions) {
      const inputs = await batch(positions);
      const { arrays } = itemsOf(inputs, 0, positions.length);
      const [values] = await executor.runArrays(positions.length, arraysFor({ executor }, arrays));
      for (const input of tensorsIn(inputs)) input.dispose();
      return splitRowsOf(values, values.length / positions.length);
    },
    write(positions, folder) {
      for (const name of names) fs.mkdirSync(path.join(folder, name));
      for (const at of positions) {
        const { file, label } = files[at];
        fs.symlinkSync(path.resolve(file), path.join(folder, names[label], `${at} ${path.basename(file)}`));
      }
      return folder;
    },
  };
}
