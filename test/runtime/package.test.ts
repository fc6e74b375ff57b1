// sparsetorch-runtime's tarball, installed in an empty project.
import fs from 'node:fs';
import path from 'node:path';
import { ESLint } from 'eslint';
import * as st from 'sparsetorch';
import { beforeAll, expect, test } from 'vitest';
import { cliJson, node, root, scratch, writeFile } from '../helpers.js';
import { installedProject } from '../hosts/project.js';
import { tinyEncoder } from '../text-helpers.js';

let project;
let installed;

beforeAll(() => {
  project = installedProject('own');
  installed = path.join(project, 'node_modules/sparsetorch-runtime');
}, 600_000);

/** With no commands to be found, and so no compiler. */
async function inProject(name, program, args = [], flags = []) {
  const file = writeFile(name, program, project);
  const { status, stdout, stderr } = await node([...flags, file, ...args], {
    cwd: project,
    env: { PATH: '' },
  });
  expect([status, stderr]).toEqual([0, '']);
  return JSON.parse(stdout);
}

test('it is one small package, with no scripts and no sources', () => {
  expect(fs.readdirSync(path.dirname(installed)).filter((name) => name[0] !== '.')).toEqual([
    'sparsetorch-runtime',
  ]);
  const { dependencies, scripts } = JSON.parse(fs.readFileSync(path.join(installed, 'package.json'), 'utf8'));
  expect([dependencies, scripts]).toEqual([undefined, undefined]);
  const names = fs.readdirSync(installed, { recursive: true });
  expect(names.filter((name) => /\.(cpp|h|gyp)$/.test(name))).toEqual([]);
  const sizes = names.map((name) => fs.statSync(path.join(installed, name)).size);
  expect(sizes.reduce((a, b) => a + b)).toBeLessThan(3e6);
});

/** Another compiler built the package's engine. */
const roughly = (expected) =>
  JSON.parse(JSON.stringify(expected), (_, value) =>
    typeof value === 'number' ? expect.closeTo(value, 4) : value,
  );

const ANSWERING = `.create({ modelPath: process.argv[2], task: process.argv[3] })
  .then((pipeline) => pipeline.predict(JSON.parse(process.argv[4])))
  .then((results) => console.log(JSON.stringify(results)));`;

test.each([
  ['feature-extraction', 'Model', ['good film', '']],
  ['text-ranking', 'ForSequenceClassification', [{ query: 'film', documents: ['good film', 'paris'] }]],
  ['text-classification', 'ForSequenceClassification', ['good film', { text: 'bad', textPair: 'the film' }]],
  ['token-classification', 'ForTokenClassification', ['ann lives in paris']],
  ['question-answering', 'ForQuestionAnswering', [{ question: 'where?', context: 'ann lives in paris' }]],
  ['masked-language-modeling', 'ForMaskedLM', ['ann lives in [MASK]']],
])("with the one file, it gives the main package's results for %s", async (task, head, inputs) => {
  const labels = task === 'text-ranking' ? { id2label: { 0: 'score' } } : {};
  const checkpoint = tinyEncoder('bert', { architectures: [`Bert${head}`], ...labels });
  const folder = scratch();
  await cliJson(['export', checkpoint, '--task', task, '--format', 'runtime', '--output-dir', folder]);
  const file = writeFile('model.safetensors', fs.readFileSync(path.join(folder, 'runtime.safetensors')));
  const expected = await (await st.Pipeline.create({ modelPath: checkpoint, task })).predict(inputs);
  const args = [file, task, JSON.stringify(inputs)];
  const required = `require('sparsetorch-runtime').Pipeline${ANSWERING}`;
  expect(
    await inProject('a.mjs', `import { Pipeline } from 'sparsetorch-runtime';\nPipeline${ANSWERING}`, args),
  ).toEqual(roughly(expected));
  expect(await inProject('b.cjs', required, args)).toEqual(roughly(expected));
  expect(await inProject('b.cjs', required, args, ['--no-experimental-require-module'])).toEqual(
    roughly(expected),
  );
});

test.each(['runtime-1', '0.2.0/searched'])('it opens the folder %s of an earlier format', async (name) => {
  const modelPath = path.join(root, 'test/releases', name);
  const expected = await (await st.Pipeline.create({ modelPath })).predict('good film');
  const args = [modelPath, 'text-classification', '"good film"'];
  expect(await inProject('b.cjs', `require('sparsetorch-runtime').Pipeline${ANSWERING}`, args)).toEqual(
    roughly(expected),
  );
});

test('it asks for sharp only when an image arrives', async () => {
  const outputDir = scratch();
  await st.exportRuntime(new st.models.ConvNet(), st.rand([2, 1, 28, 28]), { outputDir });
  const args = [outputDir, path.join(root, 'test/fixtures/portrait.jpg')];
  const program = `import { Pipeline, SetupError } from 'sparsetorch-runtime';
    const pipeline = await Pipeline.create({ task: 'image-classification', modelPath: process.argv[2] });
    const result = await pipeline.predict(process.argv[3]).catch((error) => error instanceof SetupError && error.message);
    console.log(JSON.stringify(result));`;
  expect(await inProject('c.mjs', program, args)).toContain('npm install sharp');
  const link = path.join(project, 'node_modules/sharp');
  fs.symlinkSync(path.join(root, 'node_modules/sharp'), link);
  const pipeline = await st.Pipeline.create({ task: 'image-classification', modelPath: outputDir });
  expect(await inProject('c.mjs', program, args).finally(() => fs.unlinkSync(link))).toEqual(
    roughly(await pipeline.predict(args[1])),
  );
});

test("its types compile by themselves, with none of Node's", async () => {
  const program = `import { type Entity, InputError, Pipeline, type TaskOutput } from 'sparsetorch-runtime';
    export async function entitiesIn(model: Uint8Array): Promise<Entity[]> {
      const pipeline = await Pipeline.create({ task: 'token-classification', model });
      const result: TaskOutput<'token-classification'> = await pipeline.predict('Ann');
      // @ts-expect-error A tagger gives no label.
      if (result.label) throw new InputError('');
      return result.entities;
    }`;
  const files = ['check.mts', 'check.cts'].map((name) => writeFile(name, program, project));
  const flags = ['--noEmit', '--strict', '--module', 'node16', '--target', 'es2023'];
  const { stdout } = await node([path.join(root, 'node_modules/typescript/bin/tsc'), ...flags, ...files], {
    cwd: project,
  });
  expect(stdout).toBe('');
});

test('the linter keeps lib/runtime to itself', async () => {
  const linter = new ESLint({ cwd: root });
  const faultsIn = async (file, text) => {
    const [{ messages }] = await linter.lintText(text, { filePath: path.join(root, 'lib/runtime', file) });
    return messages.filter(({ ruleId }) => /stands-alone|restricted-globals/.test(ruleId)).length;
  };
  const outside =
    "import type { Module } from '../../nn/module.js';\nvoid import('zod');\nexport * from '../../common/files.js';";
  const ofNode = "import 'node:fs';\nvoid process.env;";
  expect(await faultsIn('tasks/task.ts', outside + ofNode)).toBe(5);
  expect(await faultsIn('hosts/node.ts', outside + ofNode)).toBe(3);
});
