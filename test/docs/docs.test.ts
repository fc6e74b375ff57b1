// Runs the snippets of the README and the manual as they are written, on tiny stand-ins for the files that they name.
import { execFile } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { promisify } from 'node:util';
import { gunzipSync } from 'node:zlib';
import sharp from 'sharp';
import { models, saveCheckpoint, ScheduledModifierManager } from 'sparsetorch';
import { expect, test } from 'vitest';
import { chatDecoder } from '../decoder-helpers.js';
import { node, root, sample, scratch, writeFile } from '../helpers.js';
import { tinyEncoder } from '../text-helpers.js';

const PAGES = [
  'README.md',
  'CONTRIBUTING.md',
  ...fs
    .readdirSync(path.join(root, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
/** These set the project up, which scripts/check-install.sh covers; or need a package that is not installed. */
const NOT_RUN = /^npm (start|install)|@huggingface\/transformers/;
/** What snippets use without saying where it comes from. */
const PRELUDE = `import * as st from 'sparsetorch';
const batches = [0, 1].map(() => ({ inputs: st.rand([4, 1, 28, 28]), labels: st.randint(0, 10, [4]) }));
Object.assign(globalThis, st, { batches, model: new st.models.ConvNet(), sampleInput: batches[0].inputs });
Object.assign(globalThis, { texts: ['a wonderful film'] });`;

const textOf = (page) => fs.readFileSync(path.join(root, page), 'utf8');
const snippetsOf = (page) =>
  [...textOf(page).matchAll(/^```(\w+)\n([^]*?)^```/gm)]
    // A search takes all the time that it is given.
    .map(([, language, code]) => ({ language, code: code.replace(/(?<=time:? '?)\d+m/g, '3s') }))
    .filter(({ language, code }) => language !== 'text' && !NOT_RUN.test(code));
const lines = (count, line) => Array.from({ length: count }, (_, index) => `${line(index)}\n`).join('');

/** The first images of each IDX file. */
function cutSample(folder) {
  for (const name of fs.readdirSync(sample).filter((file) => file.endsWith('.gz'))) {
    const bytes = gunzipSync(fs.readFileSync(path.join(sample, name)));
    bytes.writeUInt32BE(128, 4);
    writeFile(
      `data/fashion-mnist/${name}`,
      bytes.subarray(0, name.includes('images') ? 16 + 128 * 784 : 8 + 128),
      folder,
    );
  }
}

const STAND_INS = {
  'docs/models.md': (folder) =>
    fs.cpSync(path.join(root, 'test/fixtures/onnx/images.onnx'), path.join(folder, 'model.onnx')),
  async 'docs/images.md'(folder) {
    fs.cpSync(path.join(root, 'test/fixtures/images/vit'), path.join(folder, 'my-vit'), { recursive: true });
    fs.cpSync(path.join(root, 'test/fixtures/portrait.jpg'), path.join(folder, 'photo.jpg'));
    const image = await sharp({ create: { width: 32, height: 32, channels: 3, background: 'red' } })
      .png()
      .toBuffer();
    for (const name of ['train/a', 'train/b', 'val/a', 'val/b'])
      writeFile(`photos/${name}/1.png`, image, folder);
    saveCheckpoint(new models.ResNet({ depth: 18 }), path.join(folder, 'saved'));
    fs.renameSync(path.join(folder, 'saved/model.safetensors'), path.join(folder, 'resnet50-pruned.pth'));
  },
  'docs/compress.md'(folder) {
    const classifier = tinyEncoder('bert', { architectures: ['BertForSequenceClassification'] });
    fs.cpSync(classifier, path.join(folder, 'my-model'), { recursive: true });
    writeFile('examples.csv', `text\n${lines(64, (row) => `a film ${row}`)}`, folder);
    writeFile('unseen.csv', `text\n${lines(64, (row) => `the film ${row}`)}`, folder);
  },
  'README.md': (folder) => STAND_INS['docs/compress.md'](folder),
  'docs/embeddings.md'(folder) {
    fs.cpSync(tinyEncoder(), path.join(folder, 'my-embedder'), { recursive: true });
    const reranker = tinyEncoder('bert', { architectures: ['BertForSequenceClassification'], num_labels: 1 });
    fs.cpSync(reranker, path.join(folder, 'my-reranker'), { recursive: true });
    writeFile('texts.csv', `text\n${lines(40, (row) => `a film ${row}`)}`, folder);
    writeFile('pairs.csv', `query,answer\n${lines(40, (row) => `who ${row},a film ${row}`)}`, folder);
  },
  'docs/runtime.md'(folder) {
    fs.cpSync(
      tinyEncoder('bert', { architectures: ['BertForSequenceClassification'] }),
      path.join(folder, 'checkpoint'),
      { recursive: true },
    );
  },
  'docs/text.md'(folder) {
    fs.cpSync(tinyEncoder(), path.join(folder, 'all-MiniLM-L6-v2'), { recursive: true });
    for (const split of ['train', 'validation']) {
      writeFile(`${split}.csv`, `sentence,label\n${lines(64, (row) => `a film ${row},${row % 2}`)}`, folder);
      writeFile(
        `${split}.json`,
        lines(80, () => JSON.stringify({ tokens: ['a', 'film'], ner_tags: ['O', 'B-work'] })),
        folder,
      );
    }
  },
  'docs/oneshot.md'(folder) {
    fs.cpSync(chatDecoder(), path.join(folder, 'my-llama'), { recursive: true });
    writeFile(
      'texts.jsonl',
      lines(16, (row) => JSON.stringify({ text: `a wonderful film ${row}` })),
      folder,
    );
  },
};

test.each(PAGES.filter((page) => snippetsOf(page).length > 0))('the snippets of %s run', async (page) => {
  const folder = scratch();
  for (const [name, target] of [
    ['node_modules/sparsetorch', '.'],
    ['node_modules/@tensorflow', 'node_modules/@tensorflow'],
    ['node_modules/.bin/sparsetorch', 'bin/sparsetorch.js'],
    ['recipes', 'recipes'],
  ]) {
    fs.mkdirSync(path.dirname(path.join(folder, name)), { recursive: true });
    fs.symlinkSync(path.join(root, target), path.join(folder, name));
  }
  cutSample(folder);
  await STAND_INS[page]?.(folder);
  if (/(inference|onnx|recipes)\.md/.test(page))
    saveCheckpoint(new models.ConvNet(), path.join(folder, 'output'));

  for (const { language, code } of snippetsOf(page)) {
    // A command and a script may show the same job.
    if (page === 'docs/oneshot.md') fs.rmSync(path.join(folder, 'small'), { recursive: true, force: true });
    if (language === 'yaml') {
      expect(ScheduledModifierManager.fromYaml(writeFile('recipe.yaml', code, folder)).modifiers).not.toEqual(
        [],
      );
    } else if (language === 'sh') {
      await promisify(execFile)('bash', ['-ec', code], {
        cwd: folder,
        env: { ...process.env, npm_config_offline: 'true', npm_config_yes: 'false' },
      });
    } else {
      const { status, stderr } = await node(
        ['--import', writeFile('prelude.mjs', PRELUDE, folder), writeFile('snippet.mjs', code, folder)],
        { cwd: folder },
      );
      expect(status, stderr).toBe(0);
    }
  }
});

test.each(PAGES)('the links of %s lead somewhere', (page) => {
  const anchorsOf = (file) =>
    [...textOf(file).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = [...textOf(page).matchAll(/\]\((?!http)([^)#]*)#?([^)]*)\)/g)].filter(([, name, anchor]) => {
    const file = name ? path.join(path.dirname(page), name) : page;
    return !fs.existsSync(path.join(root, file)) || (anchor && !anchorsOf(file).includes(anchor));
  });
  expect(broken.map(([link]) => link)).toEqual([]);
});
