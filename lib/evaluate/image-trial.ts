// Image classifiers on a folder of images.
import { InputError } from '../common/errors.js';
import { argmax, product, range } from '../common/numbers.js';
import { counted } from '../data/summary.js';
import type { EvaluationSet } from '../evaluation/evaluation-set.js';
import { classGrader } from '../evaluation/graders.js';
import { IMAGE_TASK, type ImagePipeline } from '../runtime/images/image-pipeline.js';
import { splitRowsOf } from '../runtime/tasks/task.js';
import { tensorsIn } from '../tensor/scope.js';
import { numbersOf } from '../tensor/tensor.js';
import { type Images, openImages } from './image-data.js';
import type { EvaluateSettings } from './options.js';
import { withPreparation } from './pixel-conventions.js';
import { atMost, checkSameClasses, type Trial } from './trial.js';

const IMAGES_AT_ONCE = 64;

/** Each image's class, by its name. An image that is no file is handed over as it is stored. */
async function classify(pipeline: ImagePipeline, images: Images, indices: number[]): Promise<string[]> {
  const { files } = images;
  if (files) {
    const results = await pipeline.predict(
      indices.map((index) => files[index]),
      { topK: 1 },
    );
    return results.map(({ label }) => label);
  }
  const [batch] = tensorsIn((await images.batch(indices, { training: false, seed: 0 })).inputs);
  const { shape } = pipeline.engine;
  if (String(batch.shape.slice(1)) !== String(shape)) {
    throw new InputError(
      `The model takes images of ${shape.join('x')}, but the data's are ${batch.shape.slice(1).join('x')}. Use the data that it is for.`,
    );
  }
  const pixels = splitRowsOf(batch.to('float32').data() as Float32Array, product(shape));
  return Promise.all(pixels.map(async (own) => pipeline.labelOf(argmax(await pipeline.engine.run(own)))));
}

function imageSet(
  images: Images,
  indices: number[],
  labels: number[] | undefined,
  names: string[],
): EvaluationSet<ImagePipeline, string[]> {
  const examples = indices.map((index) => ({ inputs: [images.files?.[index] ?? `example ${index}`] }));
  return {
    length: indices.length,
    work: indices.length,
    async answerAll(pipeline, signal) {
      const answers: string[] = [];
      for (let start = 0; start < indices.length; start += IMAGES_AT_ONCE) {
        signal?.throwIfAborted();
        answers.push(...(await classify(pipeline, images, indices.slice(start, start + IMAGES_AT_ONCE))));
      }
      return answers;
    },
    answerOne: (pipeline, index) => classify(pipeline, images, [indices[index % indices.length]]),
    answerMany: async (pipeline, most) => (await classify(pipeline, images, indices.slice(0, most))).length,
    graderOf: (original) =>
      classGrader(examples, original, labels, names, (answers) => answers.map((name) => names.indexOf(name))),
  };
}

/** Of a folder with training and validation images, takes the latter. */
export async function imageTrial(
  given: ImagePipeline[],
  settings: EvaluateSettings,
): Promise<Trial<ImagePipeline>> {
  const { data, maxExamples } = settings;
  if (settings.use) throw new InputError('--use is for embedders and rerankers of text. Leave it out.');
  const [first] = given;
  if (given.every(({ config }) => config.id2label)) checkSameClasses(given.map(({ config }) => config));
  const notes: string[] = [];
  const { train, validation } = await openImages(data, { config: first.config }, undefined, notes);
  const images = validation ?? train;
  const models: ImagePipeline[] = [];
  for (const pipeline of given) models.push(await withPreparation(pipeline, train, settings, notes));
  if (validation) notes.push(`${data}: its validation images are used, and not those for training`);
  const indices = atMost(range(images.length), maxExamples);
  if (indices.length < images.length) {
    notes.push(`${data}: ${counted(indices.length, 'image')} of it are used, drawn at random`);
  }

  const { files, classes } = images;
  const stored = files ? undefined : (await images.batch(indices, { training: false, seed: 0 })).labels;
  const labels = stored ? numbersOf(stored) : classes && indices.map((index) => classes[index]);
  const logits = await first.engine.run(new Float32Array(product(first.engine.shape)));
  const names = range(logits.length).map((index) => first.labelOf(index));
  if (labels?.some((label) => label >= names.length)) {
    throw new InputError(
      `${data} has more classes than the model's ${names.length}. Use the data that it is for.`,
    );
  }
  return {
    task: IMAGE_TASK,
    metric: labels ? 'accuracy' : 'agreement with the original',
    hasLabels: labels !== undefined,
    models,
    notes: [...new Set(notes)],
    set: imageSet(images, indices, labels, names),
  };
}
