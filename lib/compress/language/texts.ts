// The texts that calibrate, choose and judge a language model's types.
import { InputError } from '../../common/errors.js';
import { quickUniform, sum } from '../../common/numbers.js';
import type { CausalLM } from '../../models/decoders/causal-lm.js';
import { calibrationTokens } from '../../oneshot/calibration-text.js';
import type { Settings } from '../options.js';

const MOST = { rows: 4096, tokensInRow: 256, calibrationTokens: 65_536, evaluationTokens: 32_768 };
const FEWEST = { rows: 4, tokens: 2048 };
/** The shares of the time that one plain pass over the calibration text, and over an evaluation set, may take. */
const TIME_SHARES = { calibration: 0.06, evaluation: 0.04 };

/** Three sets of token ids, of which no two share a text. */
export interface Texts {
  calibration: number[][];
  choosing: number[][];
  final: number[][];
}

/** The count of all tokens. */
export const tokensIn = (sequences: number[][]): number => sum(sequences.map(({ length }) => length));

function firstOf(sequences: number[][], tokens: number): number[][] {
  let taken = 0;
  return sequences.filter(({ length }, at) => {
    taken += length;
    return at < FEWEST.rows || taken <= Math.max(FEWEST.tokens, tokens);
  });
}

async function read(
  data: Settings['data'],
  model: CausalLM,
  location: string,
  settings: Settings,
): Promise<number[][]> {
  if (typeof data !== 'string') {
    throw new InputError('For a language model, the data is a file of texts, messages or token ids.');
  }
  const { encoding, delimiter, quotes, header, sheet, textColumnName, inputColumnNames, seed } = settings;
  const limits = {
    encoding,
    delimiter,
    quotes,
    header,
    sheet,
    textColumn: textColumnName ?? inputColumnNames?.[0],
    numCalibrationSamples: MOST.rows,
    maxSeqLength: Math.min(MOST.tokensInRow, model.settings.max_position_embeddings),
  };
  const uniform = quickUniform(seed);
  const sequences = (await calibrationTokens(data, model, location, limits)) ?? [];
  const drawn = sequences.filter(({ length }) => length > 1).map((ids) => ({ ids, lot: uniform() }));
  return drawn.sort((a, b) => a.lot - b.lot).map(({ ids }) => ids);
}

/** Reads the data, and takes as much of it as the time allows. */
export async function openTexts(model: CausalLM, location: string, settings: Settings): Promise<Texts> {
  const { data, validationData, seconds } = settings;
  const all = await read(data, model, location, settings);
  const judging =
    validationData === undefined
      ? all.splice(0, all.length >> 1)
      : await read(validationData, model, location, settings);
  if (judging.length < 2 * FEWEST.rows || all.length === 0) {
    throw new InputError(
      `There are too few texts to judge a language model by. Give at least ${4 * FEWEST.rows}, and better some hundreds.`,
    );
  }
  const sample = judging.slice(0, FEWEST.rows);
  const start = performance.now();
  model.perplexity(sample);
  const tokensInTime = (seconds * 1000 * tokensIn(sample)) / (performance.now() - start);
  const evaluationTokens = Math.min(MOST.evaluationTokens, TIME_SHARES.evaluation * tokensInTime);
  const judged = new Set(judging.map(String));
  return {
    calibration: firstOf(
      all.filter((ids) => !judged.has(String(ids))),
      Math.min(MOST.calibrationTokens, TIME_SHARES.calibration * tokensInTime),
    ),
    choosing: firstOf(
      judging.filter((_, at) => at % 2 === 0),
      evaluationTokens,
    ),
    final: firstOf(
      judging.filter((_, at) => at % 2 === 1),
      evaluationTokens,
    ),
  };
}
