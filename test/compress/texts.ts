// Small models and texts, for the tests of compress and evaluate.
import { compress, models, noGrad, Pipeline, saveCheckpoint, tensor } from 'sparsetorch';
import { scratch, writeFile } from '../helpers.js';
import { tinyEncoder } from '../text-helpers.js';

export const WORDS = 'film good bad very ann bob paris rome cafe lives who where'.split(' ');
export const TEXTS = WORDS.flatMap((a) =>
  WORDS.flatMap((b) => ['the', 'was', 'in'].map((link) => `${a} ${link} ${b}`)),
);
const SIZES = {
  hidden_size: 64,
  intermediate_size: 256,
  num_attention_heads: 4,
  num_hidden_layers: 3,
  initializer_range: 0.05,
};
export const modelFor = (architecture, config = {}) =>
  tinyEncoder('bert', { ...SIZES, architectures: [architecture], ...config });
export const classifier = () =>
  modelFor('BertForSequenceClassification', { initializer_range: 0.2, id2label: { 0: 'bad', 1: 'good' } });
export const rowsFile = (rows) => writeFile('rows.jsonl', rows.map((row) => JSON.stringify(row)).join('\n'));
export const plain = (texts = TEXTS) => rowsFile(texts.map((text) => ({ text })));
export const quickly = (options) =>
  compress({ time: 4, keep: 0.5, outputDir: scratch(), progress: false, ...options });

export async function answersOf(modelPath, inputs) {
  const pipeline = await Pipeline.create({ modelPath });
  return pipeline.predict(inputs).finally(() => pipeline.close());
}

/** Rows that a classifier gets right, since its own answers are their labels. */
export async function labelledBy(model, texts = TEXTS) {
  const answers = await answersOf(model, texts);
  return texts.map((text, at) => ({ text, label: answers[at].label }));
}

/** A classifier whose classes have these shares of TEXTS. */
export async function classifierWith(shares, config = {}) {
  const names = Object.keys(shares);
  const folder = modelFor('BertForSequenceClassification', {
    initializer_range: 0.2,
    id2label: { ...names },
    ...config,
  });
  const logits = (await answersOf(folder, TEXTS)).map(({ scores }) =>
    names.map((name) => Math.log(scores[name])),
  );
  const shifts = names.map(() => 0);
  for (let step = 0; step < 2000; step++) {
    const shifted = logits.map((row) => row.map((logit, at) => logit + shifts[at]));
    const classes = shifted.map((row) => row.indexOf(Math.max(...row)));
    for (const [at, name] of names.entries()) {
      shifts[at] += 0.05 * (shares[name] - classes.filter((own) => own === at).length / TEXTS.length);
    }
  }
  return shiftedCopy(folder, shifts);
}

/** The classifier with something added to each class's logit. */
export function shiftedCopy(folder, shifts) {
  const model = models.fromPretrained(folder);
  noGrad(() => Object.fromEntries(model.namedParameters())['classifier.bias'].add_(tensor(shifts)));
  const copy = scratch();
  saveCheckpoint(model, copy);
  return copy;
}

export const PASSAGES = Array.from({ length: 120 }, (_, at) =>
  Array.from({ length: 14 }, (_, step) => TEXTS[(37 * at + step * (at + 11)) % TEXTS.length]).join('. '),
);

/** PASSAGES in BEIR's layout. Each of 60 queries is the start of one, and is answered by that and the next. */
export function beirFolder() {
  const folder = scratch();
  const lines = (texts, letter) =>
    texts.map((text, at) => JSON.stringify({ _id: letter + at, text })).join('\n');
  const queries = PASSAGES.slice(0, 60).map((text) => text.slice(0, 50));
  writeFile('corpus.jsonl', lines(PASSAGES, 'd'), folder);
  writeFile('queries.jsonl', lines(queries, 'q'), folder);
  const judgements = queries.map((_, at) => `q${at}\td${at}\t2\nq${at}\td${at + 1}\t1\n`);
  writeFile('qrels/test.tsv', `query-id\tcorpus-id\tscore\n${judgements.join('')}`, folder);
  return folder;
}
