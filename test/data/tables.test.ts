import fs from 'node:fs';
import path from 'node:path';
import { parse } from 'csv-parse/sync';
import fc from 'fast-check';
import iconv from 'iconv-lite';
import { data } from 'sparsetorch';
import { beforeEach, expect, test } from 'vitest';
import { captureWarnings, node, root, scratch, writeFile } from '../helpers.js';
import { zip } from '../zip.js';

const saved = (name) => path.join(root, 'test/fixtures/saved', name);
const read = (name, contents, options = {}) => data.readTable(writeFile(name, contents), options);
const cells = (rows) => rows.map((row) => Object.values(row));
const TABLE = [
  ['a "very" good, long film', '1'],
  ['café\nbad', '0'],
  ['фильм\t電影', '1'],
  ['12', '0'],
];

let warnings;
beforeEach(() => {
  warnings = captureWarnings();
});

test.each(fs.readdirSync(saved('')).filter((name) => name.startsWith('pandas')))(
  '%s holds the same rows',
  async (name) => {
    const rows = await data.readTable(saved(name));
    expect([rows.map(({ text, label }) => [text, String(label)]), Object.keys(rows[0]), warnings]).toEqual([
      TABLE,
      ['text', 'label'],
      [],
    ]);
  },
);

test('a workbook with a title, totals and several sheets', async () => {
  expect(cells(await data.readTable(saved('report.xlsx')))).toEqual(TABLE);
  expect(warnings.join()).toMatch(
    /'Reviews', 'More'; choose another with --sheet.*row 1: a title.*row 9: a row of totals/,
  );
  expect(await data.readTable(saved('report.xlsx'), { sheet: 'More' })).toEqual([
    { text: 'other', day: '2024-03-01' },
  ]);
  await expect(data.readTable(saved('report.xlsx'), { sheet: 'Less' })).rejects.toThrow("no sheet 'Less'");
});

test('well-formed CSV reads as csv-parse reads it', async () => {
  const cell = fc.string({
    unit: fc.constantFrom('a', 'é', ' ', ',', ';', '"', '\n', '\t', '\\'),
    maxLength: 8,
  });
  const quoted = (text) => (/[",\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);
  const folder = scratch();
  const property = fc.asyncProperty(fc.array(fc.tuple(cell, cell), { minLength: 1 }), async (rows) => {
    const text = [
      'text,id,other',
      ...rows.map(([a, b], index) => `${quoted(a)},r${index},${quoted(b)}`),
    ].join('\n');
    expect(await data.readTable(writeFile('d.csv', text, folder))).toEqual(parse(text, { columns: true }));
  });
  await fc.assert(property, { seed: 1, numRuns: 500 });
});

test.each([
  [
    'a quote that opens one row and closes another',
    'd.tsv',
    'text\tlabel\n"So\t1\nno\t0\n5"\t0\n',
    [
      ['"So', '1'],
      ['no', '0'],
      ['5"', '0'],
    ],
  ],
  [
    'a quote that never closes',
    'd.csv',
    'text,label\n"So,1\nno,0\n',
    [
      ['"So', '1'],
      ['no', '0'],
    ],
  ],
  [
    'one column with delimiters in it',
    'd.csv',
    'review\na; b\nc; d\ne, f\n"g, h"\nreview\n',
    [['a; b'], ['c; d'], ['e, f'], ['g, h'], ['review']],
  ],
  [
    'no header',
    'd.csv',
    'so good,yes\nso bad,no\nfine,yes\n',
    [
      ['so good', 'yes'],
      ['so bad', 'no'],
      ['fine', 'yes'],
    ],
  ],
  ['a fence, and a row of group names', 'd.csv', '```csv\nIn,Out\ntext,label\na,1\n```\n', [['a', '1']]],
  ["Excel's hint", 'd.csv', 'sep=;\r\ntext;label\r\na,b;1\r\n', [['a,b', '1']]],
  [
    'a text that is called total',
    'd.csv',
    'text,label\ntotal,1\nno,0\n',
    [
      ['total', '1'],
      ['no', '0'],
    ],
  ],
  ['indented lines', 'd.txt', '\tOne, two.\n\nThree.\n', [['\tOne, two.'], ['Three.']]],
  [
    "Python's NaN",
    'd.jsonl',
    '{"text": "NaN", "label": NaN}\n\n{"text": "b", "label": 1}',
    [
      ['NaN', null],
      ['b', 1],
    ],
  ],
  [
    'columns of lists',
    'd.json',
    '{"text": ["a", "b"], "label": [1, 0]}',
    [
      ['a', 1],
      ['b', 0],
    ],
  ],
  [
    'one sentence',
    'd.json',
    '{"tokens": ["a", "b"], "tags": [1, 0]}',
    [
      [
        ['a', 'b'],
        [1, 0],
      ],
    ],
  ],
  [
    'Western accents',
    'd.csv',
    Buffer.from('text\nnão, coração\nGrüße à tous \x93déjà\x94 \x80 5\n', 'latin1'),
    [['não, coração'], ['Grüße à tous “déjà” € 5']],
  ],
])('%s', async (_, name, contents, expected) => {
  expect(cells(await read(name, contents))).toEqual(expected);
});

test('stray quotes inside cells are text', async () => {
  const rows = await read('d.csv', 'text,label\n"No" she said,1\n"a "b" c",0\n"x \\"y\\" z",1\n');
  expect(rows.map(({ text }) => text)).toEqual(['"No" she said', 'a "b" c', 'x "y" z']);
});

test.each([
  ['d.txt', '-DOCSTART- -X- O\n\n# id = 1\nAnn NNP B-who\n# SYM O\n\n\n" SYM O\n'],
  ['d.tsv', 'Ann\tB-who\r\n#\tO\r\n\t\r\n"\tO'],
  ['d.csv', 'tokens,ner_tags\nAnn,B-who\n#,O\n,\n"""",O\n'],
  ['d.csv', 'Sentence #,tokens,ner_tags\ns1,Ann,B-who\n,#,O\ns2,"""",O\n'],
])('sentences of one word a line: %j %j', async (name, contents) => {
  expect(await read(name, contents)).toMatchObject([
    { tokens: ['Ann', '#'], ner_tags: ['B-who', 'O'] },
    { tokens: ['"'], ner_tags: ['O'] },
  ]);
});

test.each([
  ['windows-1251', 'очень хороший фильм'],
  ['gbk', '这部电影很好'],
  ['shift_jis', 'とても良い映画'],
  ['cp949', '똠방각하 좋은 영화'],
  ['windows-1250', 'był świetny, ładny i mądry'],
  ['macintosh', 'café très étrange'],
])('%s is never garbled in silence', async (encoding, text) => {
  const bytes = iconv.encode(`text\tlabel\nplain\t0\n${text}\t1\n`, encoding);
  await expect(read('d.tsv', bytes)).rejects.toThrow(
    new RegExp(`line 3: .*--encoding[^]*${encoding}: ${text}`),
  );
  expect((await read('d.tsv', bytes, { encoding }))[1].text).toBe(text);
});

test('rows, quotes and characters that straddle the pieces of a large file', async () => {
  const texts = Array.from({ length: 90_000 }, (_, index) => `é😀 "${index}",\nline`);
  const csv = ['text,label', ...texts.map((text) => `"${text.replaceAll('"', '""')}",x`)]
    .join('\n')
    .replaceAll('\n', '\r\n');
  const files = {
    'd.csv': csv,
    'wide.csv': Buffer.from(`\ufeff${csv}`, 'utf16le'),
    'd.json': JSON.stringify(
      texts.map((text) => ({ text })),
      null,
      1,
    ),
  };
  for (const [name, contents] of Object.entries(files))
    expect((await read(name, contents)).map(({ text }) => text).join('|') === texts.join('|'), name).toBe(
      true,
    );
  const late = Buffer.from(`text\n${'plain words\n'.repeat(200_000)}café\n`, 'latin1');
  expect((await read('late.csv', late)).at(-1)).toEqual({ text: 'café' });
});

test.each([
  [
    'd.csv',
    'text,label\n"So,1\nno,0\n5",0\nyes,1\n',
    /line 2: a quote opens here and closes on line 4.*--quotes no/,
  ],
  ['d.jsonl', '{"a": 1}\n{"a": 2\n{"a": 3}\n', /line 2, is not valid JSON/],
  ['d.json', '[{"a": 1},\n{"a": 2}', /ends inside its array/],
  ['d.json', `{"a": ${'['.repeat(1e6)}`, /nest at most 64 deep/],
  ['d.txt', 'x'.repeat(66 * 2 ** 20), /line 1: a line may have at most 64 MB/],
  ['d.csv', '<!DOCTYPE html>\n<html>', /is a web page/],
  ['d.xlsx', zip({ 'data/d.csv': 'text' }), /is an archive/],
  ['d.xls', Buffer.from('d0cf11e0a1b11ae1', 'hex'), /Save it as .xlsx/],
  ['d.parquet', 'PAR1 cut', /not a whole Parquet file/],
  ['d.csv.gz', fs.readFileSync(saved('pandas.csv.gz')).subarray(0, 40), /cannot be read to its end/],
  ['d.csv', '', /has no rows/],
])('fault %# is named', async (name, contents, message) => {
  await expect(read(name, contents)).rejects.toThrow(message);
});

test('a damaged file gives rows or an InputError', async () => {
  const folder = scratch();
  const names = fs.readdirSync(saved('')).filter((name) => !name.endsWith('.pth'));
  const damage = fc.asyncProperty(
    fc.constantFrom(...names),
    fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 4 }),
    async (name, changes) => {
      const bytes = fs.readFileSync(saved(name));
      for (const [at, value] of changes) bytes[at % bytes.length] = value;
      const outcome = await data.readTable(writeFile(name, bytes, folder)).catch((error) => error);
      expect(Array.isArray(outcome) || outcome.name === 'InputError', outcome.stack).toBe(true);
    },
  );
  await fc.assert(damage, { seed: 2, numRuns: 400 });
});

test.each([
  ['d.jsonl', '', '{"text": "the film was very good"}\n'],
  ['d.json', '[', '{"text": "the film was very good"},'],
  ['d.csv', 'text,label\n', 'the film was very good,1\n'],
  ['d.txt', '', 'the film was very good\n'],
])('the start of a %s larger than the heap is read', async (name, start, row) => {
  const file = writeFile(name, start + row.repeat(100e6 / row.length));
  const program = `require('sparsetorch').data.readTable(process.argv[1], { limit: 4 }).then((rows) => console.log(rows.length, rows[3].text))`;
  expect((await node(['--max-old-space-size=64', '-e', program, file])).stdout).toBe(
    '4 the film was very good\n',
  );
});
