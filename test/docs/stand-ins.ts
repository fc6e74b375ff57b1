// Tiny stand-ins for the reader's own files, under the names that the manual gives them.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { gunzipSync } from 'node:zlib';
import sharp from 'sharp';
import { exportRuntime, models, rand, saveCheckpoint } from 'sparsetorch';
import { chatDecoder } from '../decoder-helpers.js';
import { cliJson, root, sample, scratch, writeFile } from '../helpers.js';
import { tinyEncoder } from '../text-helpers.js';

const CLASSIFIER = { architectures: ['BertForSequenceClassification'] };
const ENCODER = 'sentence-transformers/all-MiniLM-L6-v2';
const IMAGES = 128;

const lines = (count, line) => Array.from({ length: count }, (_, index) => `${line(index)}\n`).join('');
const text = (contents) => (place) => writeFile(path.basename(place), contents, path.dirname(place));
const copy = (source) => (place) => fs.cpSync(source(), place, { recursive: true });
const fixture = (name) => copy(() => path.join(root, 'test/fixtures', name));

const embedder = copy(() => tinyEncoder());
const classifier = copy(() => tinyEncoder('bert', CLASSIFIER));
const films = (word) => text(`text\n${lines(64, (row) => `${word} film ${row}`)}`);
const labelled = text(`sentence,label\n${lines(64, (row) => `a film ${row},${row % 2}`)}`);
const tagged = text(lines(80, () => JSON.stringify({ tokens: ['a', 'film'], ner_tags: ['O', 'B-work'] })));
const served = (place) =>
  cliJson(['export', tinyEncoder('bert', CLASSIFIER), '--format', 'runtime', '--output-dir', place]);

/** The first images of each IDX file. */
function cutSample(place) {
  for (const name of fs.readdirSync(sample).filter((file) => file.endsWith('.gz'))) {
    const bytes = gunzipSync(fs.readFileSync(path.join(sample, name)));
    bytes.writeUInt32BE(IMAGES, 4);
    writeFile(name, bytes.subarray(0, name.includes('images') ? 16 + IMAGES * 784 : 8 + IMAGES), place);
  }
}

/** Each makes its file or folder at `place`. A folder goes before the hub's model of its name. */
const STAND_INS = {
  'data/fashion-mnist': cutSample,
  [ENCODER]: embedder,
  'my-embedder': embedder,
  'my-model': classifier,
  checkpoint: classifier,
  'my-reranker': copy(() => tinyEncoder('bert', { ...CLASSIFIER, num_labels: 1 })),
  'my-llama': copy(() => chatDecoder()),
  'my-vit': fixture('images/vit'),
  'model.onnx': fixture('onnx/images.onnx'),
  'regressor.onnx': fixture('numbers/regressor.onnx'),
  'houses.csv': fixture('numbers/houses.csv'),
  'photo.jpg': fixture('portrait.jpg'),
  'examples.csv': films('a'),
  'texts.csv': films('a'),
  'unseen.csv': films('the'),
  'train.csv': labelled,
  'validation.csv': labelled,
  'tickets.csv': text(
    `text,category\n${lines(200, (row) => (row % 2 ? `a good film ${row},card` : `who was very bad ${row},rate`))}`,
  ),
  'train.json': tagged,
  'validation.json': tagged,
  'pairs.csv': text(`query,answer\n${lines(40, (row) => `who ${row},a film ${row}`)}`),
  'texts.jsonl': text(lines(16, (row) => JSON.stringify({ text: `a wonderful film ${row}` }))),
  output: (place) => saveCheckpoint(new models.ConvNet(), place),
  served,
  small: served,
  'small/runtime.safetensors': (place) => served(path.dirname(place)),
  'served-embedder': (place) =>
    cliJson([
      'export',
      tinyEncoder(),
      '--task',
      'feature-extraction',
      '--format',
      'runtime',
      '--output-dir',
      place,
    ]),
  'passages.csv': text(
    `text\n${lines(96, (row) => `a good film ${row} ${['in paris', 'was very bad', 'who lives'][row % 3]} ${row % 7}`)}`,
  ),
  'served-images': (outputDir) => exportRuntime(new models.ConvNet(), rand([2, 1, 28, 28]), { outputDir }),
  async photos(place) {
    const create = { width: 32, height: 32, channels: 3, background: 'red' } as const;
    const image = await sharp({ create }).png().toBuffer();
    for (const name of ['train/a', 'train/b', 'val/a', 'val/b']) writeFile(`${name}/1.png`, image, place);
  },
  'resnet50-pruned.pth'(place) {
    const saved = scratch();
    saveCheckpoint(new models.ResNet({ depth: 18 }), saved);
    fs.cpSync(path.join(saved, 'model.safetensors'), place);
  },
};

/** Makes those that `code` reads, unless it or an earlier block writes them. */
export async function provideStandIns(code, folder) {
  for (const [name, make] of Object.entries(STAND_INS)) {
    const isImplied = name === ENCODER && /\blearn[ (]/.test(code);
    const isRead = isImplied || new RegExp(`[ ']${name}(['\\n]| [-'\\\\]| photo)`).test(code);
    const isWritten = new RegExp(`(--output-dir |outputDir: '|\\), ')${name}[ '\\n]`).test(code);
    const place = path.join(folder, name);
    if (isRead && !isWritten && !fs.existsSync(place)) await make(place);
  }
}

const RUNTIME_PACKAGE = 'build/docs-runtime';
let isRuntimeUnpacked = false;

function unpackRuntime() {
  const folder = path.join(root, RUNTIME_PACKAGE);
  fs.rmSync(folder, { recursive: true, force: true });
  const packing = [
    path.join(root, 'scripts/pack-runtime.js'),
    '--platforms',
    'own',
    '--pack-destination',
    folder,
  ];
  execFileSync('tar', [
    '-xzf',
    execFileSync(process.execPath, packing, { encoding: 'utf8' }).trim(),
    '-C',
    folder,
  ]);
  isRuntimeUnpacked = true;
}

/** An empty project, with both packages and their peers installed. */
export function emptyProject() {
  const folder = scratch();
  if (!isRuntimeUnpacked) unpackRuntime();
  const links = {
    'node_modules/sparsetorch-runtime': `${RUNTIME_PACKAGE}/package`,
    'node_modules/sparsetorch': '.',
    'node_modules/.bin/sparsetorch': 'bin/sparsetorch.js',
    'node_modules/@tensorflow': 'node_modules/@tensorflow',
    'node_modules/@huggingface': 'node_modules/@huggingface',
    'node_modules/ai': 'node_modules/ai',
    'node_modules/@types': 'node_modules/@types',
  };
  for (const [name, target] of Object.entries(links)) {
    fs.mkdirSync(path.dirname(path.join(folder, name)), { recursive: true });
    fs.symlinkSync(path.join(root, target), path.join(folder, name));
  }
  return folder;
}
