import fs from 'node:fs';
import path from 'node:path';
import * as st from 'sparsetorch';
import * as runtime from 'sparsetorch/runtime';
import { describe, expect, test } from 'vitest';
import { captureWarnings, cli, cliJson, expectClose, fixture, root, scratch, writeFile } from '../helpers.js';

const { data, models, Pipeline } = st;
const FOLDER = path.join(root, 'test/fixtures/images');
const IMAGE = path.join(FOLDER, 'waves.png');
const LABELS = ['ant', 'bee', 'cat', 'dog', 'eel', 'fox'];
const expected = fixture('images/expected');

async function scoresOf(opening, image = IMAGE) {
  const pipeline = await opening;
  const { top } = await pipeline.predict(image, { topK: 6 });
  await pipeline.close();
  return LABELS.map((name) => top.find(({ label }) => label === name).score);
}

const near = (values) => values.map((value) => expect.closeTo(value, 3));

/** Two classes of the one image. */
function photos() {
  const folder = scratch();
  for (const name of ['train/a/1', 'train/a/2', 'train/b/1', 'val/a/1'])
    writeFile(`${name}.png`, fs.readFileSync(IMAGE), folder);
  return folder;
}

describe.each(['vit', 'dinov2', 'resnet', 'resnet-basic'])('%s', (name) => {
  const modelPath = path.join(FOLDER, name);

  test("gives transformers' scores for an image file", async () => {
    expect(await scoresOf(Pipeline.create({ modelPath }))).toEqual(near(expected[name]));
  });

  test('gives them from a checkpoint, and in the runtime', async () => {
    const folder = scratch();
    st.saveCheckpoint(models.fromPretrained(modelPath), path.join(folder, 'checkpoint'));
    expect(fs.readdirSync(path.join(folder, 'checkpoint'))).toContain('preprocessor_config.json');
    await cliJson([
      'export',
      path.join(folder, 'checkpoint'),
      '--format',
      'runtime',
      '--output-dir',
      path.join(folder, 'served'),
    ]);
    const opening = runtime.Pipeline.create({
      task: 'image-classification',
      modelPath: path.join(folder, 'served'),
    });
    expect(await scoresOf(opening, fs.readFileSync(IMAGE))).toEqual(near(expected[name]));
  });
});

test("a backbone gives transformers' features, classifies nothing, and gets a head in training", async () => {
  const modelPath = path.join(FOLDER, 'dinov2-bare');
  const model = models.fromPretrained(modelPath);
  const { validation } = await data.loadImageFolders(photos(), { model });
  const { inputs } = await validation.batch([0], { training: false, seed: 0 });
  expectClose(model.forward(inputs), st.tensor([expected['dinov2-bare']]), 5e-3);
  await expect(Pipeline.create({ modelPath, task: 'image-classification' })).rejects.toThrow(/has no head/);

  const outputDir = path.join(scratch(), 'tuned');
  await cliJson([
    'image-classification',
    '--dataset-path',
    photos(),
    '--checkpoint-path',
    modelPath,
    '--epochs',
    '1',
    '--output-dir',
    outputDir,
  ]);
  const [{ top }] = await cliJson(['predict', '--model-path', outputDir, IMAGE]);
  expect(top.map(({ label }) => label).sort()).toEqual(['a', 'b']);
});

test('an ONNX export classifies images as its checkpoint does', async () => {
  const outputDir = scratch();
  await cliJson(['export', path.join(FOLDER, 'resnet'), '--format', 'onnx', '--output-dir', outputDir]);
  expect(await scoresOf(Pipeline.create({ modelPath: outputDir }))).toEqual(near(expected.resnet));
});

test("a timm folder has its own crop, and ImageNet's names", async () => {
  const folder = path.join(scratch(), 'timm');
  const model = new models.ResNet({ depth: 18 });
  st.noGrad(() => model.fc.bias.select(0, 1).fill_(1e4));
  st.saveCheckpoint(model, folder);
  const pretrained_cfg = {
    input_size: [3, 64, 64],
    crop_pct: 0.95,
    interpolation: 'bicubic',
    mean: [0.5, 0.5, 0.5],
    std: [1, 1, 1],
  };
  const configured = (architecture) =>
    writeFile('config.json', JSON.stringify({ architecture, num_classes: 1000, pretrained_cfg }), folder);
  configured('resnet18');
  expect(await cliJson(['predict', '--model-path', folder, '--top-k', '1', IMAGE])).toMatchObject([
    { label: 'goldfish, Carassius auratus' },
  ]);
  configured('efficientnet_b0');
  expect(() => models.fromPretrained(folder)).toThrow(/no architecture 'efficientnet_b0'/);
});

test('what is no image is refused by name', async () => {
  captureWarnings();
  const pipeline = await Pipeline.create({
    task: 'image-classification',
    modelPath: path.join(FOLDER, 'vit'),
  });
  await expect(pipeline.predict('a wonderful film')).rejects.toThrow(
    /Cannot read the image a wonderful film/,
  );
  await expect(pipeline.predict({ text: 'x' })).rejects.toThrow(/a file's path or its bytes/);
  await pipeline.close();
  expect((await cli(['predict', '--model-path', path.join(FOLDER, 'vit'), scratch()])).stderr).toContain(
    'has no images',
  );
});

test('compress thins a ViT on a folder of images', async () => {
  const folder = scratch();
  const { default: sharp } = await import('sharp');
  for (let at = 0; at < 40; at++)
    await sharp(IMAGE)
      .extract({ left: at, top: at % 20, width: 40, height: 40 })
      .toFile(path.join(folder, `${at}.png`));
  const outputDir = path.join(scratch(), 'small');
  const report = await cliJson([
    'compress',
    path.join(FOLDER, 'vit'),
    '--data',
    folder,
    '--keep',
    '50%',
    '--time',
    '5s',
    '--output-dir',
    outputDir,
  ]);
  expect(report.result.bytes).toBeLessThan(report.original.bytes / 1.5);
  expect(LABELS).toContain((await cliJson(['predict', '--model-path', outputDir, IMAGE]))[0].label);
});
