import fs from 'node:fs';
import path from 'node:path';
import sharp from 'sharp';
import * as st from 'sparsetorch';
import { expect, test } from 'vitest';
import {
  captureWarnings,
  cli,
  cliJson,
  expectClose,
  recipeOf,
  root,
  scratch,
  writeFile,
} from '../helpers.js';

const { loadImageFolders } = st.data;
const TRANSFER =
  'zoo:cv/classification/resnet_v1-50/pytorch/sparseml/imagenet/pruned95_quant-none?recipe_type=transfer-classification';

const plain = (background, channels = 3) =>
  sharp({ create: { width: 48, height: 32, channels, background } });
const colours = (inputs) =>
  inputs
    .mul(st.tensor([0.229, 0.224, 0.225]).view(3, 1, 1))
    .add(st.tensor([0.485, 0.456, 0.406]).view(3, 1, 1));

async function folderOf(files) {
  const folder = scratch();
  for (const split of ['train', 'val']) {
    for (const [name, image] of Object.entries(files))
      writeFile(`${split}/${name}`, image.toBuffer ? await image.toBuffer() : image, folder);
  }
  return folder;
}

test('any colour space, extension and stray file is ordinary', async () => {
  const folder = await folderOf({
    'b/1.JPG': plain('#808080').toColourspace('b-w').jpeg(),
    'b/2.jpeg': plain('#808080').toColourspace('cmyk').jpeg(),
    'b/deep/3.png': plain('#80808080', 4).png(),
    'b/4.png': plain('#808080').toColourspace('rgb16').png(),
    'b/5.png': plain('#80808080', 4).toColourspace('b-w').png(),
    'a/6.webp': plain('#808080').webp(),
    'a/.DS_Store': 'x',
    'a/._6.webp': 'x',
    'a/Thumbs.db': 'x',
    '.ipynb_checkpoints/7.png': 'x',
    'notes.txt': 'x',
  });
  const { classes, train, validation } = await loadImageFolders(folder, { imageSize: 8 });
  for (const [dataset, training] of [
    [train, true],
    [validation, false],
  ]) {
    const { inputs, labels } = await dataset.batch([0, 1, 2, 3, 4, 5], { training, seed: 1 });
    expect([classes, dataset.length, labels.tolist()]).toEqual([['a', 'b'], 6, [0, 1, 1, 1, 1, 1]]);
    expectClose(colours(inputs), st.full([6, 3, 8, 8], 0.5), 0.06);
  }
});

test('EXIF rotation is applied, and augmentation follows the seed', async () => {
  const upright = await plain('red').extend({ bottom: 32, right: 16, background: 'blue' }).png().toBuffer();
  const folder = await folderOf({
    'a/1.png': upright,
    'a/2.jpg': sharp(await sharp(upright).rotate(-90).toBuffer())
      .withMetadata({ orientation: 6 })
      .jpeg({ quality: 100, chromaSubsampling: '4:4:4' }),
  });
  const { train, validation } = await loadImageFolders(folder, { imageSize: 14 });
  const [first, second] = colours(
    (await validation.batch([0, 1], { training: false, seed: 0 })).inputs,
  ).unbind();
  expectClose(first, second, 0.1);
  const crop = async (seed) => (await train.batch([1], { training: true, seed })).inputs;
  expect([(await crop(1)).equal(await crop(1)), (await crop(1)).equal(await crop(2))]).toEqual([true, false]);
});

test('a corrupt image and an unknown class are named', async () => {
  await expect(loadImageFolders(await folderOf({ 'a/bad.jpg': 'not an image' }))).rejects.toThrow(
    /train.a.bad.jpg/,
  );
  const jpeg = await sharp(st.randint(0, 255, [64, 64, 3], { dtype: 'uint8' }).data(), {
    raw: { width: 64, height: 64, channels: 3 },
  })
    .jpeg()
    .toBuffer();
  const folder = await folderOf({ 'cat/cut.jpg': jpeg.subarray(0, jpeg.length / 2) });
  await expect(
    (await loadImageFolders(folder)).validation.batch([0], { training: false, seed: 0 }),
  ).rejects.toThrow(/val.cat.cut.jpg/);
  fs.renameSync(path.join(folder, 'val/cat'), path.join(folder, 'val/Cat'));
  await expect(loadImageFolders(folder)).rejects.toThrow("Did you mean 'cat'?");
});

const twoClasses = () =>
  folderOf(
    Object.fromEntries(
      ['red', 'blue'].flatMap((name) => [1, 2, 3, 4].map((i) => [`${name}/${i}.png`, plain(name).png()])),
    ),
  );

test("SparseML's transfer commands give an int8 model with every zero kept", async () => {
  const [upstream, output, deployment, dataset] = [scratch(), scratch(), scratch(), await twoClasses()];
  const model = new st.models.ResNet({ depth: 18 });
  st.ScheduledModifierManager.fromYaml(
    recipeOf('GMPruningModifier { params: __ALL_PRUNABLE__, final_sparsity: 0.95, end_epoch: 0 }'),
  ).apply(model);
  st.saveCheckpoint(model, upstream);
  const flags = [
    '--recipe',
    TRANSFER,
    '--recipe-args',
    '{"num_epochs":2,"quantization_epochs":1}',
    '--arch-key',
    'resnet18',
    '--train-batch-size',
    '4',
  ];
  const trained = await cli([
    'image_classification.train',
    ...flags,
    '--checkpoint-path',
    upstream,
    '--dataset-path',
    dataset,
    '--image-size',
    '32',
    '--dataset',
    'imagefolder',
    '--save-dir',
    output,
  ]);
  expect([trained.status, trained.stderr]).toEqual([
    0,
    expect.stringMatching(/--dataset has no effect[^]*1000 classes and the data 2/),
  ]);
  const report = await cliJson([
    'image_classification.export_onnx',
    '--checkpoint_path',
    output,
    '--dataset-path',
    dataset,
    '--output_dir',
    deployment,
  ]);
  expect(report.floatLayers).toEqual([]);

  const exported = st.onnx.load(report.path);
  for (const [name, weight] of model.namedParameters().filter(([, value]) => value.ndim === 4)) {
    const { target } = st.onnx.getQuantizationParams(
      exported,
      exported.graph.node.find(({ input }) => input[0] === name),
      { includeTarget: true },
    );
    expect([
      target.dtype,
      target.slice(1, 0, weight.size(1)).maskedSelect(weight.eq(0)).countNonzero().item(),
    ]).toEqual(['int8', 0]);
  }
});

test('a TorchScript file needs no --arch-key, and its checkpoint opens again', async () => {
  const output = scratch();
  const script = path.join(root, 'test/fixtures/torch/traced.pt');
  const flags = [
    '--recipe',
    TRANSFER,
    '--recipe-args',
    'num_epochs=2',
    '--image-size',
    '16',
    '--dataset-path',
    await twoClasses(),
  ];
  await cliJson(['image-classification', ...flags, '--checkpoint-path', script, '--output-dir', output]);
  expect(await cliJson(['export-onnx', '--model-path', output, '--output-dir', scratch()])).toMatchObject({
    floatLayers: [],
  });
  expect((await cliJson(['inspect', output])).layers.at(-1)).toMatchObject({
    name: 'head.weight',
    shape: [2, 8],
  });
});

async function classFolders(colourOf, count = 10) {
  const folder = scratch();
  for (const [name, colour] of Object.entries(colourOf)) {
    const image = await plain(colour).png().toBuffer();
    for (let index = 0; index < count; index++) writeFile(`${name}/${index}.png`, image, folder);
  }
  return folder;
}

test('class folders alone are split, and files that are left out are counted', async () => {
  const warnings = captureWarnings();
  const folder = await classFolders({ a: 'red', b: 'blue' });
  for (const name of ['a/phone.heif', 'b/phone.jpg'])
    writeFile(name, '\0\0\0\x18ftypheic\0\0\0\0mif1heic', folder);
  writeFile('a/clip.mov', 'x', folder);
  const { train, validation } = await loadImageFolders(folder, { imageSize: 8 });
  expect([
    train.length,
    (await validation.batch([0, 1], { training: false, seed: 0 })).labels.tolist(),
  ]).toEqual([18, [0, 1]]);
  expect(warnings).toEqual([
    expect.stringMatching(/1 file .*\.mov/),
    expect.stringMatching(/2 files .*HEIC/),
    expect.stringContaining('too few different examples'),
  ]);
});

test('copies of an image stay on one side of the split', async () => {
  const folder = scratch();
  for (let index = 0; index < 10; index++) {
    const image = await plain(`rgb(${20 * index}, 0, 0)`)
      .png()
      .toBuffer();
    for (const copy of 'abcdefg') writeFile(`${index % 2}/${index}${copy}.png`, image, folder);
  }
  const { train, validation } = await loadImageFolders(folder, { imageSize: 8 });
  expect([train.length, validation.length]).toEqual([56, 14]);
});

test('image classes are joined by name', async () => {
  const run = async (colourOf, ...flags) => {
    const output = scratch();
    const result = await cli([
      'image-classification',
      '--dataset-path',
      await classFolders(colourOf),
      '--image-size',
      '28',
      '--output-dir',
      output,
      '--json',
      ...flags,
    ]);
    return { ...result, output, ...(result.status === 0 ? JSON.parse(result.stdout) : {}) };
  };
  const first = await run(
    { Red: 'red', blé: 'blue' },
    '--arch-key',
    'convnet',
    '--batch-size',
    '6',
    '--epochs',
    '10',
  );
  expect(first).toMatchObject({
    accuracy: 1,
    stderr: expect.stringMatching(/2 images held out[^]*Red \(9\), blé \(9\)/),
  });
  const unchanged = ['--checkpoint-path', first.output, '--lr', '0', '--epochs', '1'];
  expect((await run({ red: 'red', ['Blé'.normalize('NFD')]: 'blue' }, ...unchanged)).accuracy).toBe(1);
  expect(await run({ fire: 'red', sea: 'blue' }, ...unchanged)).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(/'fire', 'sea'[^]*'Red', 'blé'/),
  });
});
