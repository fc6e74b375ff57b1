import fs from 'node:fs';
import path from 'node:path';
import fc from 'fast-check';
import { data, models, noGrad, Pipeline, saveCheckpoint } from 'sparsetorch';
import { expect, test } from 'vitest';
import { cliJson, fixture, scratch, wave, writeFile } from '../helpers.js';
import { tinyEncoder } from '../text-helpers.js';

const { text, sentences, folders, taggers, contents } = fixture('tokenizer-folders');

function writeTokenizer(name, folder) {
  for (const [file, index] of Object.entries(folders[name].files)) writeFile(file, contents[index], folder);
  return folder;
}

test.each(Object.keys(folders))("ids are transformers' for %s", async (name) => {
  const folder = writeTokenizer(name, scratch());
  writeFile('config.json', JSON.stringify({ model_type: folders[name].modelType }), folder);
  const tokenizer = data.Tokenizer.fromPretrained(folder);
  const encoded = [
    await tokenizer.encode(text[0], { pair: text[1] }),
    await tokenizer.encode(text[0], { maxLength: 8 }),
  ];
  expect(encoded.map((tokens) => tokens.map(({ id }) => id))).toEqual(folders[name].ids);
});

test.each([
  [
    { 'vocab.txt': '[UNK]', 'tokenizer_config.json': '{"tokenizer_class":"BertJapaneseTokenizer"}' },
    /BertJapaneseTokenizer, splits words in Python/,
  ],
  [
    { 'vocab.txt': '[UNK]', 'tokenizer_config.json': '{"tokenizer_class":"EsmTokenizer"}' },
    /EsmTokenizer, cannot be built from vocab.txt/,
  ],
  [{ 'tokenizer.model': 'x' }, /cannot be built from tokenizer.model. Add its tokenizer.json/],
  [{ 'vocab.txt': '[UNK]', 'added_tokens.json': '{"a":' }, /added_tokens.json is damaged/],
])('%j is refused by name', (files, message) => {
  const folder = scratch();
  for (const [name, contents] of Object.entries(files)) writeFile(name, contents, folder);
  expect(() => data.Tokenizer.fromPretrained(folder)).toThrow(message);
});

test.each(Object.keys(taggers))("entities are those of transformers' pipeline, with %s", async (name) => {
  const model = new models.TextModel(taggers[name].config);
  for (const [key, parameter] of model.namedParameters()) {
    const values = wave(
      parameter.shape,
      Buffer.from(key).reduce((a, b) => a + b, 0),
    );
    noGrad(() => parameter.copy_(values.mul(key.endsWith('bias') ? 0.1 : 1)));
  }
  const folder = scratch();
  saveCheckpoint(model, folder);
  const results = await (
    await Pipeline.create({ modelPath: writeTokenizer(name, folder) })
  ).predict(sentences);
  expect(taggers[name].entities.flat().length).toBeGreaterThan(8);
  const found = results.map(({ entities }) => entities.map(({ label, text, score }) => [label, text, score]));
  const wanted = taggers[name].entities.map((own) =>
    own.map(([label, text, score]) => [label, text, expect.closeTo(score, 4)]),
  );
  expect(found).toEqual(wanted);
});

test("other tools' files are carried along, and none stays from an earlier export", async () => {
  const source = tinyEncoder();
  const carried = {
    'tokenizer.model': Buffer.from([0xff, 0, 0x80]),
    'tekken.json': '{}',
    'chat_template.json': '{}',
    'modules.json': '[{"path": ""}, {"path": "1_Pooling"}, {"path": "../outside"}]',
    '1_Pooling/config.json': '{}',
  };
  for (const [name, contents] of Object.entries(carried)) writeFile(name, contents, source);
  const trained = scratch();
  const rows = writeFile('d.csv', 'text,label\ngood,1\nbad,0\n');
  await cliJson([
    'text-classification',
    '--model_name_or_path',
    source,
    '--train_file',
    rows,
    '--output_dir',
    trained,
  ]);
  const exported = scratch();
  await cliJson(['export', trained, '--format', 'onnx', '--output-dir', exported]);
  for (const [name, contents] of Object.entries(carried))
    expect(fs.readFileSync(path.join(exported, name))).toEqual(Buffer.from(contents));

  writeFile('notes.md', 'mine', exported);
  const classifier = tinyEncoder('roberta', { architectures: ['RobertaForSequenceClassification'] });
  await cliJson(['export', classifier, '--format', 'onnx', '--output-dir', exported]);
  expect(fs.readdirSync(exported)).toEqual(['config.json', 'model.onnx', 'notes.md', 'tokenizer.json']);
});

test.each(['vocab.txt', 'vocab.txt, cased', 'added_tokens.json'])(
  "plain ASCII gets the library's tokens, with %s",
  async (name) => {
    const tokenizer = data.Tokenizer.fromPretrained(writeTokenizer(name, scratch()));
    const piece = fc.oneof(
      fc.constantFrom(
        'film',
        'The',
        'ing',
        's',
        ' ',
        '\t\r\n',
        'constructor',
        '[MASK]',
        'Covid19',
        's'.repeat(97),
      ),
      fc.string({ maxLength: 2 }),
    );
    const text = fc.array(piece, { maxLength: 8 }).map((pieces) => pieces.join(''));
    // A no-break space adds no token, but sends the text to the library.
    const property = fc.asyncProperty(text, fc.option(text, { nil: undefined }), async (first, pair) => {
      expect(await tokenizer.encode(first, { pair })).toEqual(
        await tokenizer.encode(`${first}\u00a0`, { pair }),
      );
    });
    await fc.assert(property, { seed: 4, numRuns: 1000 });
  },
);
