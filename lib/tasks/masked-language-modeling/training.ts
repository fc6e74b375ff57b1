import { InputError } from '../../common/errors.js';
import { uniformStream } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { textIn } from '../../data/tables/table.js';
import { padRows } from '../../data/tokenizer.js';
import type { Token } from '../../runtime/tokenizer/token.js';
import { FeatureStore } from '../feature-store.js';
import { type DefineProblem, IGNORED_LABEL, textColumn } from '../task.js';

/** A long text as several sequences, each with the special tokens around it. */
function chunks(tokens: Token[], maxLength: number): Token[][] {
  const body = tokens.filter(({ sequence }) => sequence !== null);
  const first = tokens.indexOf(body[0]);
  const room = Math.max(1, maxLength - (tokens.length - body.length));
  return Array.from({ length: Math.ceil(body.length / room) }, (_, index) =>
    tokens.toSpliced(first, body.length, ...body.slice(index * room, (index + 1) * room)),
  );
}

/** Reads the columns, the labels and the metric off a table. */
export const define: DefineProblem = (reference, options) => ({
  config: {},
  columns: `text in '${textColumn(reference, options)}'`,
  inputColumns: (table) => [textColumn(table, options)],
  async encode(table, tokenizer) {
    if (tokenizer.maskId === undefined) throw new InputError('The tokenizer has no [MASK] or <mask> token.');
    const column = textColumn(table, options);
    const features = await new FeatureStore().addRows(table, async (row) => {
      const whole = await tokenizer.encode(textIn(row, column));
      return chunks(whole, options.maxSeqLength).map((tokens) => ({ tokens, label: [] }));
    });
    return { features };
  },
  /** BERT's rule: of the chosen tokens, 80% become the mask, 10% a random token, and 10% stay. */
  augment({ tokens }, tokenizer, seed) {
    const uniform = uniformStream(seed);
    const draws = tokens.map(({ sequence }) => (sequence === null ? Infinity : uniform()));
    // At least one, or a batch of short texts could have no loss.
    const threshold = Math.max(options.mlmProbability, Math.min(...draws));
    const replacement = (id: number): number => {
      const draw = uniform();
      if (draw < 0.8) return present(tokenizer.maskId);
      return draw < 0.9 ? Math.floor(uniform() * tokenizer.vocabSize) : id;
    };
    return {
      tokens: tokens.map((token, at) =>
        draws[at] <= threshold ? { ...token, id: replacement(token.id) } : token,
      ),
      label: tokens.map(({ id }, at) => (draws[at] <= threshold ? id : IGNORED_LABEL)),
    };
  },
  metricsFromLoss: (loss) => ({ perplexity: Math.exp(loss) }),
  labelsOf: (features) =>
    padRows(
      features.map(({ label }) => label),
      IGNORED_LABEL,
    ),
});
