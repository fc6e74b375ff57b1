// A model and some inputs for each task, and what it means for two hosts to agree on them.
import fs from 'node:fs';
import path from 'node:path';
import * as st from 'sparsetorch';
import * as runtime from 'sparsetorch/runtime';
import { expect } from 'vitest';
import { cliJson, root, scratch, seeded, writeFile } from '../helpers.js';
import { tinyEncoder } from '../text-helpers.js';
import { answersOf } from './programs/answers.js';

const TEXTS = [
  'a wonderful film',
  'the plot was bad and the acting worse',
  'Ann lives in Paris, près de 東京',
];
const CONTEXT = 'Ann Smith works for Siemens and lives in Paris.';

/** By task: the end of a tiny model's class name, a real model, and inputs. */
const TASKS = {
  'feature-extraction': [
    'Model',
    'sentence-transformers/all-MiniLM-L6-v2',
    [...TEXTS, '', CONTEXT.repeat(3)],
  ],
  'text-ranking': [
    'ForSequenceClassification',
    'cross-encoder/ms-marco-MiniLM-L6-v2',
    [{ query: 'where does Ann live?', documents: [TEXTS[0], CONTEXT] }],
  ],
  'text-classification': [
    'ForSequenceClassification',
    'distilbert/distilbert-base-uncased-finetuned-sst-2-english',
    TEXTS.slice(0, 2),
  ],
  'token-classification': ['ForTokenClassification', 'dslim/bert-base-NER', [CONTEXT]],
  'question-answering': [
    'ForQuestionAnswering',
    'distilbert/distilbert-base-cased-distilled-squad',
    [{ question: 'Where does Ann live?', context: CONTEXT }],
  ],
  'masked-language-modeling': [
    'ForMaskedLM',
    'distilbert/distilbert-base-uncased',
    ['Thank you very [MASK].'],
  ],
};

async function exportTo(folder, name, ...args) {
  const outputDir = scratch();
  await cliJson(['export', ...args, '--int8', '--format', 'runtime', '--output-dir', outputDir]);
  fs.copyFileSync(path.join(outputDir, 'runtime.safetensors'), path.join(folder, `${name}.safetensors`));
}

async function exportTiny(folder, name, model, sample, options = {}) {
  const outputDir = scratch();
  await st.exportRuntime(model, sample, { outputDir, int8: true, ...options });
  fs.copyFileSync(path.join(outputDir, 'runtime.safetensors'), path.join(folder, `${name}.safetensors`));
}

/** Writes the models and cases.json, and gives this process's answers. */
export async function writeCases(folder, { areReal }) {
  fs.mkdirSync(folder, { recursive: true });
  const cases = [];
  const exports = Object.entries(TASKS).map(([task, [head, realModel, inputs]]) => {
    const labels = task === 'text-ranking' ? { id2label: { 0: 'score' } } : {};
    const model = areReal ? realModel : tinyEncoder('bert', { architectures: [`Bert${head}`], ...labels });
    cases.push({ name: task, inputs });
    return exportTo(folder, task, model, '--task', task);
  });
  await Promise.all(exports);
  if (areReal) await exportTo(folder, 'images', 'timm/resnet18.a1_in1k');
  else
    await exportTiny(
      folder,
      'images',
      seeded(() => new st.models.ConvNet()),
      st.rand([2, 1, 28, 28]),
    );
  fs.copyFileSync(
    path.join(root, 'test/releases/cascade/runtime.safetensors'),
    path.join(folder, 'cascade.safetensors'),
  );
  cases.push({ name: 'images', task: 'image-classification' }, { name: 'cascade', inputs: TEXTS });
  writeFile('cases.json', JSON.stringify(cases), folder);
  const sourceOf = (name) => ({ modelPath: path.join(folder, `${name}.safetensors`) });
  return (await answersOf(runtime, cases, sourceOf)).answers;
}

/** Runners-up may change places, so only each list's first counts. Scores may differ a little. */
function roughly(expected) {
  return JSON.parse(JSON.stringify(expected), (key, value) => {
    if (key === 'top') return expect.any(Array);
    if (key === 'masks') return value.map((tokens) => expect.arrayContaining([tokens[0]]));
    return typeof value === 'number' && !Number.isInteger(value) ? expect.closeTo(value, 1) : value;
  });
}

/** Vectors must have a cosine of 0.999, and all else the same labels and spans. */
export function expectSameAnswers(answers, expected) {
  const { 'feature-extraction': vectors, ...others } = answers;
  const { 'feature-extraction': expectedVectors, ...expectedOthers } = expected;
  const dot = (a, b) => a.reduce((sum, value, at) => sum + value * b[at], 0);
  for (const [at, own] of expectedVectors.entries()) {
    const cosine = dot(vectors[at], own) / Math.sqrt(dot(vectors[at], vectors[at]) * dot(own, own));
    expect(cosine).toBeGreaterThan(0.999);
  }
  expect(others).toEqual(roughly(expectedOthers));
}
