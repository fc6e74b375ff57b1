// `predict` for an image classifier.
import fs from 'node:fs';
import path from 'node:path';
import { InputError, listSome, printable, warn } from '../common/errors.js';
import { isDirectory } from '../common/files.js';
import { IMAGE_FILE, isStray } from '../data/image-files.js';
import { counted } from '../data/summary.js';
import { type PixelOptions, withPreparation } from '../evaluate/pixel-conventions.js';
import { ImageEmbedder } from '../runtime/images/image-embedder.js';
import type { ImagePipeline } from '../runtime/images/image-pipeline.js';
import { embedsImages, isImageEmbeddingTask } from '../runtime/images/image-tasks.js';
import { report, table } from './output.js';
import { ResultFile } from './result-file.js';

/** A file as it is, and a folder's images at any depth. */
function imagesAt(location: string): string[] {
  if (!isDirectory(location)) return [location];
  const names = fs
    .readdirSync(location, { recursive: true, encoding: 'utf8' })
    .filter((name) => !isStray(name) && !isDirectory(path.join(location, name)));
  const others = names.filter((name) => !IMAGE_FILE.test(name));
  if (others.length === names.length) throw new InputError(`${location} has no images.`);
  if (others.length > 0) {
    warn(
      `left out ${counted(others.length, 'file')} of ${location} (${printable(listSome(others, 3))}): no known kind of image.`,
    );
  }
  return names
    .filter((name) => IMAGE_FILE.test(name))
    .sort()
    .map((name) => path.join(location, name));
}

async function giveVectors(
  vectors: Float32Array[],
  files: string[],
  output: ResultFile | undefined,
  json: boolean | undefined,
): Promise<void> {
  const records = vectors.map((vector, at) => ({ file: files[at], embedding: [...vector] }));
  if (output) {
    await output.write(() =>
      Promise.resolve(output.isMatrix ? output.addVectors(vectors) : output.addRecords(records)),
    );
    return output.report(json);
  }
  const rows = records.map(({ file, embedding }) => [
    file,
    `${embedding.length} numbers; --json or --output-file gives them`,
  ]);
  report(json, records, () => table([['image', 'result'], ...rows], 2));
}

/** Prints or writes each image's likeliest classes, or its vector. */
export async function predictImages(
  given: ImagePipeline,
  locations: string[],
  {
    inputFile,
    outputFile,
    topK,
    json,
    task,
    normalize,
    ...options
  }: PixelOptions & {
    inputFile?: string;
    outputFile?: string;
    topK?: number;
    json?: boolean;
    task?: string;
    normalize?: boolean;
  },
): Promise<void> {
  const output = outputFile === undefined ? undefined : new ResultFile(outputFile);
  const embeds = isImageEmbeddingTask(task) || embedsImages(given.config);
  if (output?.isMatrix && !embeds) throw new InputError('Only embeddings go in a .npy file. Use .jsonl.');
  const files = [...locations, ...(inputFile === undefined ? [] : [inputFile])].flatMap(imagesAt);
  const notes: string[] = [];
  const pipeline = await withPreparation(given, { files }, options, notes);
  for (const note of notes) warn(`${note}.`);
  if (embeds) {
    return giveVectors(await new ImageEmbedder(pipeline).predict(files, { normalize }), files, output, json);
  }
  const results = (await pipeline.predict(files, { topK })).map((result, index) => ({
    file: files[index],
    ...result,
  }));
  if (output) {
    await output.write(() => Promise.resolve(output.addRecords(results)));
    return output.report(json);
  }
  const rows = results.flatMap(({ file, top, unsure }) =>
    top.map(({ label, score }, rank) => [
      rank === 0 ? file : '',
      rank === 0 && unsure ? `${label} (unsure)` : label,
      score.toFixed(3),
    ]),
  );
  report(json, results, () => table([['image', 'result', 'score'], ...rows], 2));
}
