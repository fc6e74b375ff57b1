import { InputError } from '../common/errors.js';
import { uniformStream } from '../common/numbers.js';
import { mapInBatches, padRows, type Token } from '../data/tokenizer.js';
import { IGNORED_LABEL } from '../training/evaluate.js';
import type { DefineProblem } from './task.js';

/** A long text as several sequences, each with the special tokens around it. */
function chunks(tokens: Token[], maxLength: number): Token[][] {
  const body = tokens.filter(({ sequence }) => sequence !== null);
  const first = tokens.indexOf(body[0]);
  const room = Math.max(1, maxLength - (tokens.length - body.length));
  return Array.from({ length: Math.ceil(body.length / room) }, (_, index) =>
    tokens.toSpliced(first, body.length, ...body.slice(index * room, (index + 1) * room)),
  );
}

export const defineMaskedLanguageModeling: DefineProblem = (
  _,
  { textColumnName, maxSeqLength, mlmProbability },
) => ({
  config: {},
  async encode(table, tokenizer) {
    if (tokenizer.maskId === undefined) throw new InputError('The tokenizer has no [MASK] or <mask> token.');
    const column = table.column(
      textColumnName
        ? [textColumnName]
        : ['text', 'sentence', ...(table.columns.length === 1 ? table.columns : [])],
      '--text_column_name',
    );
    const texts = await mapInBatches(table.rows, (row) => tokenizer.encode(table.text(row, column)));
    return {
      features: texts
        .flatMap((tokens) => chunks(tokens, maxSeqLength))
        .map((tokens) => ({ tokens, label: [] })),
    };
  },
  /** BERT's rule: of the chosen tokens, 80% become the mask, 10% a random token, and 10% stay. */
  augment({ tokens }, tokenizer, seed) {
    const uniform = uniformStream(seed);
    const draws = tokens.map(({ sequence }) => (sequence === null ? Infinity : uniform()));
    // At least one, or a batch of short texts could have no loss.
    const threshold = Math.max(mlmProbability, Math.min(...draws));
    const replacement = (id: number, draw: number = uniform()): number =>
      draw < 0.8
        ? (tokenizer.maskId as number)
        : draw < 0.9
          ? Math.floor(uniform() * tokenizer.vocabSize)
          : id;
    return {
      tokens: tokens.map((token, at) =>
        draws[at] <= threshold ? { ...token, id: replacement(token.id) } : token,
      ),
      label: tokens.map(({ id }, at) => (draws[at] <= threshold ? id : IGNORED_LABEL)),
    };
  },
  labelsOf: (features) =>
    padRows(
      features.map(({ label }) => label),
      IGNORED_LABEL,
    ),
});
