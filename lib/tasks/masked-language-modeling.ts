import { InputError } from '../common/errors.js';
import { argmax, probabilitiesOf, range, uniformStream } from '../common/numbers.js';
import { present } from '../common/objects.js';
import { textIn } from '../data/tables/table.js';
import { mapInBatches, padRows, type Token } from '../data/tokenizer.js';
import { FeatureStore } from './feature-store.js';
import { type DefineProblem, IGNORED_LABEL, type Runner, type Task, textColumn, tokenLoss } from './task.js';

/** A long text as several sequences, each with the special tokens around it. */
function chunks(tokens: Token[], maxLength: number): Token[][] {
  const body = tokens.filter(({ sequence }) => sequence !== null);
  const first = tokens.indexOf(body[0]);
  const room = Math.max(1, maxLength - (tokens.length - body.length));
  return Array.from({ length: Math.ceil(body.length / room) }, (_, index) =>
    tokens.toSpliced(first, body.length, ...body.slice(index * room, (index + 1) * room)),
  );
}

const define: DefineProblem = (reference, options) => ({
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

/** What masked language modelling makes of one text. */
export interface FilledMask {
  /** For each mask in the text, the five likeliest tokens. */
  masks: { token: string; score: number }[][];
  /** With the likeliest in place. */
  text: string;
}

function likeliestIn(logits: Float32Array): { id: number; score: number }[] {
  const scores = probabilitiesOf(logits);
  return range(Math.min(5, scores.length)).map(() => {
    const id = argmax(scores);
    const score = scores[id];
    scores[id] = -1;
    return { id, score };
  });
}

async function predict(runner: Runner, inputs: readonly string[]): Promise<FilledMask[]> {
  const { tokenizer, maxTokens } = runner;
  const mask = tokenizer.idToToken(tokenizer.maskId ?? 0) ?? '';
  const sequences = await mapInBatches(inputs, (input) => tokenizer.encode(input, { maxLength: maxTokens }));
  const places = sequences.map((tokens) =>
    tokens.flatMap(({ id }, at) => (id === tokenizer.maskId ? at : [])),
  );
  if (places.some((found) => found.length === 0)) {
    throw new InputError(`Each text needs a ${mask} to fill, within the model's length.`);
  }
  const candidates = await runner.logits(sequences, (rows, index) =>
    places[index].map((at) => likeliestIn(rows[at])),
  );
  return mapInBatches([...inputs.keys()], async (index) => {
    const masks = await mapInBatches(candidates[index], (found) =>
      mapInBatches(found, async ({ id, score }) => ({ token: (await tokenizer.decode([id])).trim(), score })),
    );
    const likeliest = masks.map(([best]) => best.token);
    return { masks, text: inputs[index].replaceAll(mask, () => likeliest.shift() ?? mask) };
  });
}

/** Fills in masked words. */
export const MASKED_LANGUAGE_MODELING: Task<string, FilledMask> = {
  aliases: ['mlm', 'fill-mask'],
  description: 'train an encoder to fill in masked words',
  defaultMaxLength: 128,
  head: { classSuffix: 'ForMaskedLM', outputNames: ['logits'], predictsVocabulary: true, loss: tokenLoss },
  define,
  predict,
  inputColumns: (table, options) => [textColumn(table, options)],
  inputInRow: (row, [column]) => textIn(row, column),
  summarize: ({ masks }) => masks.flat().map(({ token, score }) => [token, score]),
};
