// Calibrates the model that was written, and measures it.
import { present } from '../common/objects.js';
import { Executor } from '../runtime/engine/executor.js';
import { openStoredModel } from '../runtime/format/open.js';
import type { Tensor } from '../tensor/tensor.js';
import { certaintyFor, strangeShareFor } from './calibration.js';
import { writeCertainty } from './folder.js';
import type { Material } from './material.js';
import { type Plan, rowsAmong } from './plan.js';
import { profileOf, rowsForProfile } from './profile.js';
import { agreementOf, qualityOf, valueOf } from './report/quality.js';
import type { LearnReport } from './report/report.js';
import type { Teacher, TeacherSearch } from './teachers.js';
import { outputsBy } from './vectors.js';

/** Judging takes about this share of the time and these seconds, and a profile up to a further share. */
const TIME = { share: 0.01, seconds: 1.5, ofProfile: 0.03 };
/** Where no rows are held out, so many examples compare the model with its teacher. */
const MOST_COMPARED = 300;

/** The rows that the written model will answer, and the time to leave for that. */
export interface Judging {
  compared: number[];
  profiled: number[];
  seconds: number;
}

/** For a job of `seconds`, whose model takes at most `secondsPerRow`. */
export function judgingFor(material: Material, plan: Plan, seconds: number, secondsPerRow: number): Judging {
  const { final, folds, training, unlabelled } = plan;
  const pool = unlabelled.length > 0 ? unlabelled : training;
  const compared = final ?? pool.filter((_, at) => at % Math.ceil(pool.length / MOST_COMPARED) === 0);
  const usual = folds.length > 0 ? rowsAmong(material.examples, training) : unlabelled;
  const profiled = rowsForProfile(material, usual, Math.floor((TIME.ofProfile * seconds) / secondsPerRow));
  return {
    compared,
    profiled,
    seconds: TIME.share * seconds + TIME.seconds + profiled.length * secondsPerRow,
  };
}

/** From the file that users get. Nothing for an empty set. */
async function resultLogits(
  folder: string,
  material: Material,
  sets: number[][],
): Promise<(Tensor | undefined)[]> {
  const stored = await openStoredModel(folder);
  const config = await stored.config();
  const executor = await Executor.load(stored);
  try {
    const logits: (Tensor | undefined)[] = [];
    for (const positions of sets) {
      logits.push(positions.length > 0 ? await outputsBy(executor, config, material, positions) : undefined);
    }
    return logits;
  } finally {
    await executor.close();
  }
}

/** `wanted` are the teacher's logits for the rows to compare. */
export async function judge(
  { search, teacher, wanted }: { search: TeacherSearch; teacher: Teacher; wanted: Tensor },
  material: Material,
  plan: Plan,
  { compared, profiled }: Judging,
  outputDir: string,
): Promise<Pick<LearnReport, 'agreement' | 'quality' | 'teacherValue'>> {
  const { examples, names, hasLabelSets } = material;
  const { final, folds, unlabelled } = plan;
  const strangeShare = strangeShareFor(plan);
  const sets = [compared, final ? folds[0].tried : [], profiled];
  const [ofCompared, choosing, usual] = await resultLogits(outputDir, material, sets);
  const own = present(ofCompared);
  const trial = teacher.attempt?.trial;
  const typical = choosing ?? trial?.logits ?? (unlabelled.length > 0 ? own : undefined);
  const certainty = certaintyFor(typical, trial?.targets, names.length, hasLabelSets, strangeShare);
  if (usual && typical) {
    const usualExamples = profiled.map((at) => examples[at]);
    certainty.profile = profileOf(usual, usualExamples, typical, strangeShare);
  }
  writeCertainty(outputDir, certainty);
  const agreement = agreementOf(own, wanted, hasLabelSets);
  if (!final) return { agreement, quality: trial && qualityOf(trial, certainty, names, 'cross-validation') };
  const targets = search.targetsOf(final);
  return {
    agreement,
    quality: qualityOf({ logits: own, targets, hasLabelSets }, certainty, names, 'held-out rows'),
    teacherValue: valueOf({ logits: wanted, targets, hasLabelSets }),
  };
}
