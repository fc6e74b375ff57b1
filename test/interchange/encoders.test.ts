// Encoders that are only a file and a vocabulary, against PyTorch.
// ENCODERS may name a folder in which test/oracles/imported_encoders.py has put every model in every format.
import fs from 'node:fs';
import path from 'node:path';
import { compress, evaluate, Pipeline, tensor } from 'sparsetorch';
import { expect, test } from 'vitest';
import { compressUntil } from '../compress/helpers.js';
import { captureWarnings, expectClose, root, scratch, writeFile } from '../helpers.js';

const FOLDER = process.env.ENCODERS ?? path.join(root, 'test/fixtures/imported-encoders');
const CASES = JSON.parse(fs.readFileSync(path.join(FOLDER, 'expected.json'), 'utf8'));

const valuesOf = ({ data, shape }) => tensor(data, { shape });

/** The older exporter builds the sample's length into PyTorch's own attention. */
delete CASES['homemade.traced.onnx'];

test.each(Object.entries(CASES))("%s gives PyTorch's results in the runtime", async (file, expected) => {
  captureWarnings();
  const pipeline = await Pipeline.create({ modelPath: path.join(FOLDER, file) });
  const answers = await pipeline.predict(expected.texts);
  for (const [at, answer] of answers.entries()) {
    const wanted = valuesOf(expected.results[at]);
    if (pipeline.task === 'feature-extraction') expectClose(tensor(answer), wanted, 1e-4);
    if (pipeline.task === 'text-classification')
      expect(answer.score).toBeCloseTo(wanted.softmax(0).max().item(), 4);
    if (pipeline.task === 'token-classification') {
      const shares = wanted.slice(0, 1, -1).softmax(1).tolist();
      const wordAt = (offset) => expected.texts[at].slice(0, offset).split(' ').length - 1;
      expect(answer.entities.length).toBeGreaterThan(0);
      for (const { start, end, score } of answer.entities) {
        const best = shares.slice(wordAt(start), wordAt(end) + 1).map((own) => Math.max(...own));
        expect(score).toBeCloseTo(tensor(best).mean().item(), 4);
      }
    }
  }
  const tasks = {
    tagger: 'token-classification',
    classifier: 'text-classification',
    homemade: 'text-classification',
  };
  expect(pipeline.task).toBe(tasks[/tagger|classifier|homemade/.exec(file)?.[0]] ?? 'feature-extraction');
  await pipeline.close();
});

test('one of no known family is thinned by compress, and its checkpoint and its result open', async () => {
  captureWarnings();
  const word = (at) => `w${(at * at) % 35}`;
  const texts = Array.from({ length: 400 }, (_, at) =>
    [3, 5, 7, 11].map((step) => word(at * step + Math.floor(at / 35))).join(' '),
  );
  const job = { model: path.join(FOLDER, 't5.traced.onnx'), data: writeFile('texts.txt', texts.join('\n')) };
  const report = await compressUntil(({ moves }) => moves.some(({ sizes }) => sizes), {
    ...job,
    keep: 0.5,
    cascade: false,
  });
  expect(report.candidates.some(({ moves }) => moves.some(({ sizes }) => sizes))).toBe(true);
  for (const model of [report.outputDir, path.join(report.outputDir, 'checkpoint')]) {
    expect((await evaluate({ ...job, model, against: job.model })).kept.share).toBeGreaterThan(0.4);
  }
});

test('a file that is no encoder is refused, with the reason', async () => {
  const folder = scratch();
  fs.copyFileSync(path.join(FOLDER, 'vocab.txt'), path.join(folder, 'vocab.txt'));
  fs.copyFileSync(path.join(root, 'test/releases/0.2.0/model.onnx'), path.join(folder, 'model.onnx'));
  await expect(
    compress({ model: folder, data: path.join(FOLDER, 'vocab.txt'), outputDir: scratch() }),
  ).rejects.toThrow(/cannot be taken as a text encoder/);
});
