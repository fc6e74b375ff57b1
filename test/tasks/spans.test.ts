// Entities and answers, from heads whose logits are set by hand, on real kinds of tokenizer.
import { data } from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { SERVED_QUESTION_ANSWERING } from '../../dist/runtime/tasks/question-answering.js';
import { SERVED_TOKEN_CLASSIFICATION } from '../../dist/runtime/tasks/token-classification.js';
import { textFixture } from '../text-helpers.js';

const runnerOf = (family, config, rowsOf) => ({
  config,
  tokenizer: data.Tokenizer.fromPretrained(textFixture(family)),
  maxLength: 64,
  logits: async (sequences, keep) =>
    sequences.map((tokens, at) =>
      keep(
        rowsOf(tokens).map((row) => Float32Array.from(row)),
        at,
      ),
    ),
});

/** `labelOf` gets a token's place in the text, and in its window. */
async function entitiesIn(family, text, labels, labelOf) {
  const rowsOf = (tokens) =>
    tokens.map((token, at) => labels.map((label) => 9 * Number(label === labelOf(token, at, tokens))));
  const runner = runnerOf(family, { id2label: { ...labels } }, rowsOf);
  const [{ entities }] = await SERVED_TOKEN_CLASSIFICATION.predict(runner, [text]);
  for (const entity of entities) expect(text.slice(entity.start, entity.end)).toBe(entity.text);
  return entities.map((entity) => `${entity.label} ${entity.text}`);
}

/** Gives the tokens of each word its tag. */
const byWords = (text, tags) => (token) =>
  Object.entries(tags).find(([word]) => {
    const start = [...text.slice(0, text.indexOf(word))].length;
    return token.end > start && token.start < start + [...word].length;
  })?.[1] ?? 'O';

describe.each(['bert', 'roberta'])('with the tokenizer of %s', (family) => {
  test.each([
    ['Cities:\nParis\nBerlin', ['Paris', 'Berlin']],
    ['🙂 (Paris), then\tRome.', ['Paris', 'Rome']],
    ['Москва, Αθήνα!', ['Москва', 'Αθήνα']],
  ])('words end where people end them in %j', async (text, places) => {
    const tags = Object.fromEntries(places.map((place) => [place, 'B-LOC']));
    expect(await entitiesIn(family, text, ['O', 'B-LOC'], byWords(text, tags))).toEqual(
      places.map((place) => `LOC ${place}`),
    );
  });

  test.each([
    ['B-X', 'I-X', 'L-X', 'U-X'],
    ['B-X', 'M-X', 'E-X', 'S-X'],
    ['B_X', 'I_X', 'E_X', 'S_X'],
    ['X-B', 'X-I', 'X-I', 'X-B'],
  ])('the scheme %s %s %s %s is understood', async (...labels) => {
    const text = 'ann bob paris rome film';
    const tags = { ann: labels[0], bob: labels[1], paris: labels[2], rome: labels[3] };
    expect(await entitiesIn(family, text, ['O', ...new Set(labels)], byWords(text, tags))).toEqual([
      'X ann bob paris',
      'X rome',
    ]);
  });

  test('an answer has whole words', async () => {
    const context = 'I like blackcurrant jam';
    const rowsOf = (tokens) =>
      tokens.map(({ sequence, start, end }) =>
        Array(2).fill(sequence === 1 && start <= 9 && end > 9 ? 9 : 0),
      );
    const [found] = await SERVED_QUESTION_ANSWERING.predict(runnerOf(family, {}, rowsOf), [
      { question: 'what', context },
    ]);
    expect(found).toMatchObject({ answer: 'blackcurrant', start: 7, end: 19 });
  });
});

test('scripts without spaces have words too', async () => {
  for (const [text, place] of [
    ['私はパリに住む', 'パリ'],
    ['ฉันรักกรุงเทพมาก', 'กรุงเทพ'],
  ]) {
    expect(await entitiesIn('roberta', text, ['O', 'I-LOC'], byWords(text, { [place]: 'I-LOC' }))).toEqual([
      `LOC ${place}`,
    ]);
  }
});

test('no name is cut at the end of a window or a section', async () => {
  const tokenizer = data.Tokenizer.fromPretrained(textFixture('bert'));
  const [, ann, bob] = (await tokenizer.encode('ann bob')).map(({ id }) => id);
  // As a real tagger would, it knows a name only by both its words.
  const labelOf = ({ id }, at, tokens) => {
    if (id === ann && tokens[at + 1].id === bob) return 'B-PER';
    return id === bob && tokens[at - 1].id === ann ? 'I-PER' : 'O';
  };
  const text = Array.from({ length: 3000 }, (_, at) => `ann bob ${'film '.repeat(at % 3)}🙂`).join(' ');
  expect(await entitiesIn('bert', text, ['O', 'B-PER', 'I-PER'], labelOf)).toEqual(
    Array(3000).fill('PER ann bob'),
  );
});
