// Makes the teacher small, and writes it: by `compress` where there is enough to teach a student with, and else by rounding.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { canHaveTableOf, quantizeDynamically, wordTableOf } from '../algorithms/quantization/dynamic.js';
import { compress } from '../compress/compress.js';
import { type CompressOptions, limitsOf } from '../compress/options.js';
import { OUTPUTS, writeReport } from '../compress/result-folder.js';
import { writeForRuntime } from '../deployment/runtime.js';
import { writeCheckpoint } from '../formats/checkpoint.js';
import type { Module } from '../nn/module.js';
import type { Material } from './material.js';
import type { LearnSettings } from './options.js';
import { type Plan, rowsAmong } from './plan.js';
import { bytesOfProfile } from './profile.js';

/** A student of fewer examples would know too few words. */
const FEWEST_TO_DISTIL = 800;
/** The usual size, for an encoder whose words fit into it. Another keeps a share of its teacher's metric. */
const USUAL = { bytes: 5e6, mostWords: 35_000, mostNewWords: 0.025, keep: 0.99 };
/** Without held-out labels, the share is of the teacher's answers. Those that change first are the doubtful ones, which costs far less accuracy. */
const USUAL_AGREEMENT = 0.96;
/** For what is added to the file afterwards. */
const SPARE_BYTES = 400;
const SHORTEST_SEARCH = 3;

/** True if a search will follow the teacher, and so needs its share of the time. */
export function isDistilled(
  { examples }: Material,
  { training, unlabelled }: Plan,
  { maxSize, keep }: LearnSettings,
): boolean {
  const rows = rowsAmong(examples, training).length + unlabelled.length;
  return rows >= FEWEST_TO_DISTIL || (maxSize ?? keep) !== undefined;
}

/** The share of the words that stand only once, which is about the share of new ones in further texts (Good, 1953). */
function newWordShareOf({ examples }: Material): number {
  const words = examples.flatMap(({ shown }) => shown.toLowerCase().match(/\p{L}+/gu) ?? []);
  const counts = new Map<string, number>();
  for (const word of words) counts.set(word, (counts.get(word) ?? 0) + 1);
  return [...counts.values()].filter((count) => count === 1).length / words.length;
}

/** A size is asked for only where the texts keep to one subject, and held-out labels can tell what it costs. */
function goalFor(
  material: Material,
  { final }: Plan,
  settings: LearnSettings,
): Pick<CompressOptions, 'keep' | 'maxSize'> {
  const { kind, model } = material;
  const hasFewWords =
    kind === 'text' &&
    wordTableOf(model).size(0) <= USUAL.mostWords &&
    newWordShareOf(material) <= USUAL.mostNewWords;
  const fitsUsualSize = hasFewWords && final;
  const bytes =
    limitsOf(settings)?.bytes ?? (fitsUsualSize && settings.keep === undefined ? USUAL.bytes : undefined);
  return bytes === undefined
    ? { keep: settings.keep ?? (final ? USUAL.keep : USUAL_AGREEMENT) }
    : { keep: settings.keep, maxSize: bytes - SPARE_BYTES - bytesOfProfile(material) };
}

/** What was written. */
export interface Shrunk {
  /** What the user should know of it. */
  notes: string[];
  isCascade: boolean;
}

/** By a search of `seconds`. */
export async function distil(
  teacher: Module,
  material: Material,
  plan: Plan,
  settings: LearnSettings,
  seconds: number,
): Promise<Shrunk> {
  const { outputDir, seed, signal, progress } = settings;
  const scratch = fs.mkdtempSync(path.join(os.tmpdir(), 'sparsetorch-learn-'));
  const isHeldOut = plan.final !== undefined;
  const written = (positions: number[]): string =>
    material.write(positions, fs.mkdtempSync(path.join(scratch, 'part-')), isHeldOut);
  try {
    const report = await compress({
      model: teacher,
      data: written([...plan.training, ...plan.unlabelled]),
      validationData: isHeldOut ? written(plan.folds[0].tried) : undefined,
      ...goalFor(material, plan, settings),
      // A cascade buys speed with size, and with mistakes that few held-out rows cannot show.
      cascade: settings.keep !== undefined,
      time: Math.max(SHORTEST_SEARCH, seconds),
      outputDir,
      seed,
      signal,
      progress,
    });
    writeReport({
      ...report,
      job: report.job && {
        date: report.job.date,
        model: `${material.encoder}, as learn taught it`,
        data: settings.data,
      },
    });
    const missed = report.limits?.some(({ holds }) => !holds);
    const notes = missed
      ? ['the model is over the size that was aimed for. More --time would make it smaller']
      : [];
    return { notes, isCascade: report.cascade !== undefined };
  } finally {
    fs.rmSync(scratch, { recursive: true, force: true });
  }
}

/** To int8, and its table of words to four bits, which need no examples. */
export async function round(
  teacher: Module,
  material: Material,
  { outputDir }: LearnSettings,
): Promise<Shrunk> {
  const model = teacher.clone();
  quantizeDynamically(model, { float_layers: [], table_bits: canHaveTableOf(model, 4) ? 4 : 8 });
  await writeForRuntime(model, outputDir, { sample: await material.batch([0, 1]) });
  writeCheckpoint(model, path.join(outputDir, OUTPUTS.checkpoint), {});
  const more = material.kind === 'text' ? 'texts, with labels or without,' : 'images';
  const note = `the model was only rounded. With ${FEWEST_TO_DISTIL} ${more} learn can make it far smaller`;
  return { notes: [note], isCascade: false };
}
