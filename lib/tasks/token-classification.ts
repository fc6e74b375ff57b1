import { InputError, warn } from '../common/errors.js';
import { range, sum } from '../common/numbers.js';
import type { Row, Table } from '../data/table.js';
import { mapInBatches, padRows, type Token, type Tokenizer } from '../data/tokenizer.js';
import { numbersOf, rowsOf } from '../tensor/tensor.js';
import { labelConfig, LabelSet, labelsOf, labelText } from './labels.js';
import { accuracy, entitiesIn, entityScores } from './metrics.js';
import {
  type DefineProblem,
  IGNORED_LABEL,
  type Runner,
  type Scored,
  type Task,
  type TaskOptions,
  tokenLoss,
  toUtf16,
} from './task.js';

interface Word {
  /** In code points, in the text or in the words joined by spaces. */
  start: number;
  end: number;
  /** The position of its first token, which carries its tag; -1 if it has none. */
  token: number;
}

/** Finds each word's first token. */
function alignWords(spans: { start: number; end: number }[], tokens: Token[]): Word[] {
  let next = 0;
  return spans.map(({ start, end }) => {
    while (next < tokens.length && (tokens[next].sequence === null || tokens[next].end <= start)) next++;
    return { start, end, token: next < tokens.length && tokens[next].start < end ? next : -1 };
  });
}

async function encodeWords(
  words: readonly string[],
  tokenizer: Tokenizer,
  maxLength?: number,
): Promise<{ tokens: Token[]; words: Word[] }> {
  const lead = tokenizer.marksSpaces ? ' ' : '';
  const encoded = await tokenizer.encode(lead + words.join(' '), { maxLength });
  const tokens = encoded.map((token) => ({
    ...token,
    start: Math.max(0, token.start - lead.length),
    end: token.end - lead.length,
  }));
  const spans: { start: number; end: number }[] = [];
  for (const word of words) {
    const start = (spans.at(-1)?.end ?? -1) + 1;
    spans.push({ start, end: start + [...word].length });
  }
  return { tokens, words: alignWords(spans, tokens) };
}

function columnsOf(
  table: Table,
  { textColumnName, labelColumnName }: TaskOptions,
): [words: string, tags: string] {
  return [
    table.column(textColumnName ? [textColumnName] : ['tokens', 'words'], '--text_column_name'),
    table.column(labelColumnName ? [labelColumnName] : ['ner_tags', 'tags', 'labels'], '--label_column_name'),
  ];
}

function listOf(table: Table, row: Row, column: string): unknown[] {
  return table.list(row, column) ?? table.text(row, column).split(/\s+/).filter(Boolean);
}

const define: DefineProblem = (reference, options) => {
  const [, tagColumn] = columnsOf(reference, options);
  const seen = new Set(
    reference.rows.flatMap((row) =>
      listOf(reference, row, tagColumn).map((tag) => labelText(reference, row, tag)),
    ),
  );
  const classes = new LabelSet(seen, options.labelList ?? reference.classNames[tagColumn], options);
  if (classes.names[0] === '0') {
    warn(
      'the tags are bare numbers, so 0 counts as no entity and a run of any other as one. Name them with --label_list.',
    );
  }
  const tagOf = (index: number): string => (classes.names[index] === '0' ? 'O' : classes.names[index]);

  return {
    config: labelConfig(classes.names),
    async encode(table, tokenizer) {
      const columns = columnsOf(table, options);
      const features = await mapInBatches(table.rows, async (row) => {
        const [given, tags] = columns.map((column) => listOf(table, row, column));
        if (given.length !== tags.length) {
          throw table.error(row, `there are ${given.length} words, but ${tags.length} tags.`);
        }
        const indices = tags.map((tag) => classes.indexOf(table, row, tag));
        const { tokens, words } = await encodeWords(given.map(String), tokenizer, options.maxSeqLength);
        const label = tokens.map(() => IGNORED_LABEL);
        for (const [index, { token }] of words.entries()) if (token >= 0) label[token] = indices[index];
        return { tokens, label };
      });
      return {
        features,
        computeMetrics({ predictions }) {
          const chosen = rowsOf(predictions.argmax(2));
          const tagsIn = (rows: number[][]): string[][] =>
            features.map(({ label }, row) =>
              label.flatMap((own, at) => (own === IGNORED_LABEL ? [] : tagOf(rows[row][at]))),
            );
          const predicted = tagsIn(chosen);
          const expected = tagsIn(features.map(({ label }) => label));
          return {
            ...entityScores(predicted, expected),
            accuracy: accuracy(predicted.flat(), expected.flat()),
          };
        },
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

/** A word, with any inner apostrophes or dots and a leading @ or #; or one other character. */
const WORD = /[@#]?[\p{L}\p{N}\p{M}_]+(?:[.'’-][\p{L}\p{N}\p{M}_]+)*|\S/gu;

interface SplitText {
  text: string;
  tokens: Token[];
  words: Word[];
}

/** The words of a text, in code points. */
function wordSpans(text: string): { start: number; end: number }[] {
  let unit = 0;
  let point = 0;
  const pointAt = (index: number): number => {
    point += [...text.slice(unit, index)].length;
    unit = index;
    return point;
  };
  return [...text.matchAll(WORD)].map(({ 0: word, index }) => ({
    start: pointAt(index),
    end: pointAt(index + word.length),
  }));
}

async function splitIntoWords(tokenizer: Tokenizer, input: Input): Promise<SplitText> {
  if (typeof input !== 'string') {
    if (!Array.isArray(input?.tokens)) throw new InputError('Each input must be text, or { tokens: [...] }.');
    return { text: input.tokens.join(' '), ...(await encodeWords(input.tokens, tokenizer)) };
  }
  const { tokens } = await encodeWords([input], tokenizer);
  return { text: input, tokens, words: alignWords(wordSpans(input), tokens) };
}

/** Each token's best label. A long text is tagged piece by piece, each between the two special tokens. */
async function tagTokens(runner: Runner, texts: SplitText[]): Promise<Scored[][]> {
  const labels = labelsOf(runner.config).map((label) => (label === '0' ? 'O' : label));
  const room = runner.maxLength - 2;
  const pieces = texts.map(({ tokens }) => {
    const body = tokens.slice(1, -1);
    const starts = range(Math.ceil(body.length / room)).map((piece) => piece * room);
    return starts.map((start) => [tokens[0], ...body.slice(start, start + room), ...tokens.slice(-1)]);
  });
  const scored = await runner.logits(pieces.flat(), (logits) => {
    const { values, indices } = logits.softmax(1).max(1);
    const scores = numbersOf(values);
    return numbersOf(indices).map((index, at): Scored => ({ label: labels[index], score: scores[at] }));
  });
  return pieces.map(({ length }) => {
    const body = scored.splice(0, length).flatMap((piece) => piece.slice(1, 1 + room));
    return [OUTSIDE, ...body];
  });
}

const OUTSIDE: Scored = { label: 'O', score: 1 };

async function predict(runner: Runner, inputs: readonly Input[]): Promise<Tagging[]> {
  const texts = await mapInBatches(inputs, (input) => splitIntoWords(runner.tokenizer, input));
  const tokenTags = await tagTokens(runner, texts);
  return texts.map(({ text, words }, index) => {
    const tagged = words.map(({ token }) => tokenTags[index][token] ?? OUTSIDE);
    const tags = tagged.map(({ label }) => label);
    const entities = entitiesIn(tags).map(({ type, first, last }) => {
      const start = toUtf16(text, words[first].start);
      const end = toUtf16(text, words[last].end);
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
  inputInRow(table, row) {
    const words = table.find('tokens');
    if (words) return { tokens: listOf(table, row, words).map(String) };
    return table.text(row, table.column(['text', 'sentence']));
  },
  summarize: ({ entities }) =>
    entities.length > 0
      ? entities.map(({ text, label, score }) => [`${label}: ${text}`, score])
      : [['(no entities)']],
};
