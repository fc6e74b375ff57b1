import { checkText, InputError, warn } from '../common/errors.js';
import { argmax, probabilitiesOf, range, sum } from '../common/numbers.js';
import { errorAt, type Row } from '../data/tables/reading.js';
import { isBlank, listIn, type Table, textIn } from '../data/tables/table.js';
import { mapInBatches, padRows, type Token } from '../data/tokenizer.js';
import { labelConfig, labelsOf } from '../nn/class-names.js';
import { rowsOf, type Tensor } from '../tensor/tensor.js';
import { FeatureStore } from './feature-store.js';
import { LabelSet } from './label-set.js';
import {
  cellText,
  countLabel,
  type LabelCounts,
  labelText,
  missingLabelTest,
  noLabelReason,
} from './labels.js';
import { accuracy, entitiesIn, entityScores } from './metrics.js';
import {
  type DefineProblem,
  IGNORED_LABEL,
  type Metrics,
  perTable,
  type Runner,
  type Scored,
  type Task,
  type TaskOptions,
  textColumn,
  tokenLoss,
  toUtf16,
} from './task.js';
import { encodeWords, tokenizerWords, type Word, writtenWords } from './words.js';

const WORD_COLUMNS = ['tokens', 'words', 'token', 'word'];
/** The names that a column of tags goes by. */
export const TAG_COLUMNS: string[] = ['ner_tags', 'tags', 'labels', 'ner_tag', 'ner', 'tag', 'label'];

function columnsOf(table: Table, options: TaskOptions): [words: string, tags: string] {
  const { labelColumnName } = options;
  return [
    textColumn(table, options, [...WORD_COLUMNS, 'text']),
    table.column(labelColumnName ? [labelColumnName] : TAG_COLUMNS, '--label_column_name'),
  ];
}

function itemsIn(row: Row, column: string): unknown[] {
  return (
    listIn(row, column) ?? (isBlank(row, column) ? [] : textIn(row, column).split(/\s+/).filter(Boolean))
  );
}

function tagsIn(row: Row, column: string): string[] {
  return itemsIn(row, column).map((tag) => labelText(cellText(row, tag)));
}

/** Scores know `O` and prefixes such as `B-` in capitals only. Among bare numbers, 0 is no entity. */
export function plainTag(name: string): string {
  return name === '0' ? 'O' : name.replace(/^(o$|[bies]-)/, (prefix) => prefix.toUpperCase());
}

function scoreTags(predictions: Tensor, labels: number[][], names: string[]): Metrics {
  const tagsOf = (rows: number[][]): string[][] =>
    labels.map((label, row) =>
      label.flatMap((own, at) => (own === IGNORED_LABEL ? [] : plainTag(names[rows[row][at]]))),
    );
  const predicted = tagsOf(rowsOf(predictions.argmax(2)));
  const expected = tagsOf(labels);
  return { ...entityScores(predicted, expected), accuracy: accuracy(predicted.flat(), expected.flat()) };
}

const define: DefineProblem = async (reference, options) => {
  const columnsIn = perTable((table) => columnsOf(table, options));
  const [wordColumn, tagColumn] = columnsIn(reference);
  const fileNames = reference.findings.classNames[tagColumn];
  const counts: LabelCounts = new Map();
  await reference.forEach((row) => {
    for (const tag of tagsIn(row, tagColumn)) if (tag !== String(IGNORED_LABEL)) countLabel(counts, tag, row);
  });
  const isMissing = missingLabelTest(counts, fileNames, options);
  for (const tag of counts.keys()) if (isMissing(tag)) counts.delete(tag);
  const classes = new LabelSet(counts, fileNames, options);
  if (classes.names[0] === '0') {
    warn(
      'the tags are bare numbers, so 0 counts as no entity and a run of any other as one. Name them with --label_list.',
    );
  }

  return {
    config: labelConfig(classes.names),
    columns: `words in '${wordColumn}', tags in '${tagColumn}'`,
    classes,
    addsLeadingSpace: true,
    inputColumns: (table) => [columnsIn(table)[0]],
    labelFault(table, row) {
      const missing = tagsIn(row, columnsIn(table)[1]).find(isMissing);
      return missing === undefined ? undefined : noLabelReason(missing);
    },
    /** Each sentence goes by its rarest tag. */
    stratumOf(table, row) {
      const countOf = (tag: string): number => counts.get(tag)?.count ?? Infinity;
      const [rarest] = tagsIn(row, columnsIn(table)[1]).sort((a, b) => countOf(a) - countOf(b));
      return counts.has(rarest) ? classes.indexOf(row, rarest) : -1;
    },
    async encode(table, tokenizer) {
      const columns = columnsIn(table);
      const classCounts = classes.names.map(() => 0);
      const features = await new FeatureStore().addRows(table, async (row) => {
        const given = itemsIn(row, columns[0]).map(String);
        const tags = tagsIn(row, columns[1]);
        if (given.length !== tags.length) {
          throw errorAt(row, `there are ${given.length} words, but ${tags.length} tags.`);
        }
        const indices = tags.map((tag) =>
          tag === String(IGNORED_LABEL) ? IGNORED_LABEL : classes.indexOf(row, tag),
        );
        for (const index of indices) if (index !== IGNORED_LABEL) classCounts[index]++;
        const { tokens, words } = await encodeWords(given, tokenizer, options.maxSeqLength);
        const label = tokens.map(() => IGNORED_LABEL);
        for (const [index, { token }] of words.entries()) if (token >= 0) label[token] = indices[index];
        return [{ tokens, label }];
      });
      return {
        features,
        classCounts,
        computeMetrics: ({ predictions }) => scoreTags(predictions, features.allLabels(), classes.names),
      };
    },
    labelsOf: (features) =>
      padRows(
        features.map(({ label }) => label),
        IGNORED_LABEL,
      ),
  };
};

type Input = string | { tokens: readonly string[] };

/** A stretch of the text, with its type. */
export interface Entity extends Scored {
  text: string;
  start: number;
  end: number;
}

/** What token classification finds in one text. */
export interface Tagging {
  entities: Entity[];
  /** One for each word. */
  tags: string[];
}

interface SplitText {
  text: string;
  tokens: Token[];
  /** Those that get a tag in the result. */
  words: Word[];
  /** Those that entities are made of. */
  units: Word[];
}

async function splitIntoWords({ tokenizer, config }: Runner, input: Input): Promise<SplitText> {
  if (typeof input !== 'string') {
    if (!Array.isArray(input?.tokens)) throw new InputError('Each input must be text, or { tokens: [...] }.');
    for (const word of input.tokens) checkText('Each of the tokens', word);
    const { tokens, words } = await encodeWords(input.tokens, tokenizer);
    return { text: input.tokens.join(' '), tokens, words, units: words };
  }
  // A model that was trained here has always seen a space before the first word.
  const wasTrainedHere = 'max_seq_length' in config;
  const tokens = wasTrainedHere
    ? (await encodeWords([input], tokenizer)).tokens
    : await tokenizer.encode(input);
  return {
    text: input,
    tokens,
    words: writtenWords(input, tokens),
    units: tokenizerWords(input, tokens, tokenizer),
  };
}

/** Each token's best label. A long text is tagged piece by piece, each between the two special tokens. */
async function tagTokens(runner: Runner, texts: SplitText[]): Promise<Scored[][]> {
  const labels = labelsOf(runner.config).map(plainTag);
  const room = runner.maxLength - 2;
  const pieces = texts.map(({ tokens }) => {
    const body = tokens.slice(1, -1);
    const starts = range(Math.ceil(body.length / room)).map((piece) => piece * room);
    return starts.map((start) => [tokens[0], ...body.slice(start, start + room), ...tokens.slice(-1)]);
  });
  const bestOf = (logits: Float32Array): Scored => {
    const best = argmax(logits);
    return { label: labels[best], score: probabilitiesOf(logits)[best] };
  };
  const scored = await runner.logits(pieces.flat(), (rows) => rows.map(bestOf));
  return pieces.map(({ length }) => {
    const body = scored.splice(0, length).flatMap((piece) => piece.slice(1, 1 + room));
    return [OUTSIDE, ...body];
  });
}

const OUTSIDE: Scored = { label: 'O', score: 1 };

async function predict(runner: Runner, inputs: readonly Input[]): Promise<Tagging[]> {
  const texts = await mapInBatches(inputs, (input) => splitIntoWords(runner, input));
  const tokenTags = await tagTokens(runner, texts);
  return texts.map(({ text, words, units }, index) => {
    const tagOf = ({ token }: Word): Scored => tokenTags[index][token] ?? OUTSIDE;
    const tagged = units.map(tagOf);
    const tags = words.map((word) => tagOf(word).label);
    const entities = entitiesIn(tagged.map(({ label }) => label)).map(({ type, first, last }) => {
      const start = toUtf16(text, units[first].start);
      const end = toUtf16(text, units[last].end);
      const scores = tagged.slice(first, last + 1).map(({ score }) => score);
      return { label: type, score: sum(scores) / scores.length, text: text.slice(start, end), start, end };
    });
    return { entities, tags };
  });
}

/** A tag for each word, and the entities that the tags spell. */
export const TOKEN_CLASSIFICATION: Task<Input, Tagging> = {
  aliases: ['ner'],
  description: 'train an encoder to tag words, as for named entities',
  defaultMaxLength: 128,
  head: { classSuffix: 'ForTokenClassification', outputNames: ['logits'], hasLabels: true, loss: tokenLoss },
  define,
  predict,
  inputColumns: (table, options) => [textColumn(table, options, [...WORD_COLUMNS, 'text', 'sentence'])],
  inputInRow(row, [column]) {
    const holdsWords = Array.isArray(row.values[column]) || WORD_COLUMNS.includes(column.toLowerCase());
    return holdsWords ? { tokens: itemsIn(row, column).map(String) } : textIn(row, column);
  },
  summarize: ({ entities }) =>
    entities.length > 0
      ? entities.map(({ text, label, score }) => [`${label}: ${text}`, score])
      : [['(no entities)']],
};
