// Models of photos, sound and small images, with their data and their peers' files.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { type CompressOptions, data, models, readStateDict, type Tensor } from 'sparsetorch';
import { command, dataFile } from './inputs.js';

const DINOV2 = 'facebook/dinov2-small';
const FASHION = 'data/fashion-mnist';
const TIMED_PHOTOS = 64;
const SOUNDS = 100;

/** A job for `compress`, and what to set its result against. */
export interface ModelJob {
  options: Pick<CompressOptions, 'data' | 'validationData' | 'keep'> & { model: string };
  /** Examples that the search never saw. Without them, its own verdict stands. */
  unseen?: string;
  /** What both sides are timed on. */
  inputs: Tensor;
  peerFile: string;
}

/** One row of the table. `prepare` keeps what it has made in its folder. */
export interface ModelCase {
  title: string;
  peer: string;
  prepare(folder: string, python: string): ModelJob | Promise<ModelJob>;
}

async function madeOnce(file: string, make: () => unknown): Promise<string> {
  if (!fs.existsSync(file)) await make();
  return file;
}

const runPython = (python: string, ...args: string[]): unknown =>
  execFileSync(python, args, { stdio: ['ignore', 2, 2] });

async function inputsOf(dataset: data.Dataset, count: number): Promise<Tensor> {
  const indices = Array.from({ length: count }, (_, at) => Math.floor((at * dataset.length) / count));
  return (await dataset.batch(indices, { training: false, seed: 0 })).inputs as Tensor;
}

async function photosFor(model: string): Promise<Record<'train' | 'validation', data.Dataset>> {
  return data.loadImageFolders(dataFile('clothing'), { model: models.fromPretrained(model) });
}

/** A quarter of the training photos become validation photos, so that the real ones stay unseen. */
function splitPhotos(folder: string): void {
  const source = dataFile('clothing/train');
  const files = fs
    .readdirSync(source, { recursive: true, encoding: 'utf8' })
    .filter((name) => path.extname(name));
  for (const [at, name] of files.sort().entries()) {
    fs.cpSync(path.join(source, name), path.join(folder, at % 4 === 0 ? 'val' : 'train', name));
  }
}

async function resnet(folder: string, python: string): Promise<ModelJob> {
  const [photos, model] = ['photos', 'tuned'].map((name) => path.join(folder, name));
  await madeOnce(photos, () => splitPhotos(photos));
  await madeOnce(path.join(model, 'model.safetensors'), () => {
    const flags = '--model timm/resnet18.a1_in1k --image-size 128 --epochs 4 --batch-size 32 --lr 1e-3';
    command('image-classification', '--data', photos, '--output-dir', model, ...flags.split(' '));
  });
  const { train, validation } = await photosFor(model);
  const peerFile = await madeOnce(path.join(folder, 'peer.onnx'), async () => {
    command('export', model, '--format', 'onnx', '--output-dir', path.join(folder, 'float'));
    fs.writeFileSync(path.join(folder, 'calibration.bin'), (await inputsOf(train, TIMED_PHOTOS)).data());
    runPython(python, 'bench/peers/photos.py', 'static', folder);
  });
  const inputs = await inputsOf(validation, TIMED_PHOTOS);
  return { options: { model, data: photos, keep: 0.97 }, unseen: dataFile('clothing/val'), inputs, peerFile };
}

async function dinov2(folder: string, python: string): Promise<ModelJob> {
  const { validation } = await photosFor(await models.download(DINOV2));
  return {
    options: { model: DINOV2, data: dataFile('clothing/train'), keep: 0.98 },
    unseen: dataFile('clothing/val'),
    inputs: await inputsOf(validation, TIMED_PHOTOS / 8),
    peerFile: await madeOnce(path.join(folder, 'peer.onnx'), () =>
      runPython(python, 'bench/peers/photos.py', 'dinov2', folder),
    ),
  };
}

async function whisper(folder: string, python: string): Promise<ModelJob> {
  const model = await madeOnce(path.join(folder, 'fp32.onnx'), () =>
    runPython(python, 'bench/peers/whisper.py', folder, String(SOUNDS)),
  );
  const { unseen: inputs } = readStateDict(path.join(folder, 'features.safetensors'));
  return { options: { model, data: path.join(folder, 'sounds.npy'), keep: 0.98 }, inputs, peerFile: model };
}

async function demo(folder: string): Promise<ModelJob> {
  const model = path.join(folder, 'trained');
  const peerFile = await madeOnce(path.join(folder, 'float', 'model.onnx'), () => {
    command(
      'image-classification',
      '--data',
      FASHION,
      '--output-dir',
      model,
      '--epochs',
      '10',
      '--overwrite-output-dir',
    );
    command('export', model, '--format', 'onnx', '--output-dir', path.join(folder, 'float'));
  });
  const { validation } = data.loadIdxDatasets(FASHION);
  return {
    options: { model, data: FASHION, keep: 0.99 },
    inputs: await inputsOf(validation, validation.length),
    peerFile,
  };
}

/** By their names on the command line. */
export const MODEL_CASES: Record<string, ModelCase> = {
  resnet: { title: 'ResNet-18, clothing', peer: 'ONNX Runtime, static int8', prepare: resnet },
  dinov2: { title: 'DINOv2-small, clothing', peer: 'ONNX Runtime, fp32', prepare: dinov2 },
  whisper: { title: "Whisper-tiny's encoder, as ONNX", peer: 'ONNX Runtime, fp32', prepare: whisper },
  demo: { title: "`npm start`'s network", peer: 'ONNX Runtime, fp32', prepare: demo },
};
