// From a file of examples to a small classifier.
import fs from 'node:fs';
import path from 'node:path';
import { tell } from '../common/errors.js';
import { isDirectory } from '../common/files.js';
import { present } from '../common/objects.js';
import { formatDuration } from '../common/progress.js';
import { percent } from '../common/units.js';
import { counted, describeClasses, tellSummary } from '../data/summary.js';
import { provenanceOf } from '../nn/provenance.js';
import { Executor } from '../runtime/engine/executor.js';
import { openStoredModel } from '../runtime/format/open.js';
import { RUNTIME_FILES } from '../runtime/format/stored-model.js';
import { CERTAINTY, type Certainty } from '../runtime/tasks/certainty.js';
import { manualSeed } from '../tensor/random.js';
import { untracked } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import { certaintyFor } from './calibration.js';
import { checkFolder, clearFolder, writeCertainty, writeLearnReport } from './folder.js';
import { logitsOf } from './heads.js';
import { imageMaterial } from './images.js';
import type { Material } from './material.js';
import { type LearnOptions, type LearnSettings, learnSettingsOf } from './options.js';
import { foldsOf, type Plan, planFor } from './plan.js';
import { agreementOf, qualityOf, suspectsIn, valueOf } from './report/quality.js';
import type { LearnReport, Suspect } from './report/report.js';
import { distil, isDistilled, round } from './shrinking.js';
import { type Teacher, TeacherSearch } from './teachers.js';
import { textMaterial } from './texts.js';
import { headLayerOf, outputsBy, setHead, vectorsBy } from './vectors.js';

/** Of the time, by when the teacher is made: where a search follows, and where none does. */
const TEACHER_SHARE = { beforeSearch: 0.37, alone: 0.75 };
/** Judging the result takes about this share of the time, and these seconds. */
const JUDGING = { share: 0.01, seconds: 1.5 };
const SUSPECT_FOLDS = 3;
/** Where no rows are held out, so many examples compare the model with its teacher. */
const MOST_COMPARED = 300;

function describeJudging({ folds, final }: Plan): string {
  if (final) {
    return `${counted(folds[0].tried.length, 'example')} choose the model and ${final.length} others judge it`;
  }
  return folds.length > 0
    ? `by cross-validation in ${folds.length} parts, since there are too few examples to hold any out`
    : 'none, since no class has two labelled examples';
}

function tellPlan(material: Material, plan: Plan, { seconds }: LearnSettings): void {
  const { examples, names, encoder, reason, columns, notes } = material;
  const counts = names.map(() => 0);
  for (const { classes = [], isDescription } of examples) {
    for (const own of isDescription ? [] : classes) counts[own]++;
  }
  const topics = {
    columns,
    classes: describeClasses(names, counts),
    unlabelled: plan.unlabelled.length > 0 ? counted(plan.unlabelled.length, 'row') : undefined,
    encoder: reason ? `${encoder}, since ${reason}; --model names another` : encoder,
    judging: describeJudging(plan),
    time: formatDuration(seconds),
  };
  tellSummary(topics, notes);
}

function rowsToCompare({ final, training, unlabelled }: Plan): number[] {
  const pool = unlabelled.length > 0 ? unlabelled : training;
  return final ?? pool.filter((_, at) => at % Math.ceil(pool.length / MOST_COMPARED) === 0);
}

/** Bakes the temperature into the head, and puts the usual highest logit at 0, so that a student has little to learn of either. */
function standardize({ model, attempt }: Teacher, { names, hasLabelSets }: Material): void {
  const { logits, targets } = attempt?.trial ?? {};
  const certainty = certaintyFor(logits, targets, names.length, hasLabelSets);
  const { weight, bias } = headLayerOf(model);
  const shift = certainty.least_logit ?? 0;
  const scale = 1 / certainty.temperature;
  setHead(
    model,
    untracked(() => ({ weight: weight.mul(scale), bias: present(bias).sub(shift).mul(scale) })),
  );
  if (attempt) attempt.trial.logits = untracked(() => attempt.trial.logits.sub(shift).mul(scale));
  const own: Certainty = { temperature: 1, least_score: certainty.least_score };
  provenanceOf(model).config = { ...provenanceOf(model).config, [CERTAINTY.key]: own };
}

async function teacherLogits({ model }: Teacher, material: Material, positions: number[]): Promise<Tensor> {
  const { weight, bias } = headLayerOf(model);
  const vectors = await vectorsBy(model, material, positions);
  return untracked(() => logitsOf({ weight, bias: present(bias) }, vectors));
}

/** From the file that users get. */
async function resultLogits(folder: string, material: Material, sets: number[][]): Promise<Tensor[]> {
  const stored = await openStoredModel(folder);
  const config = await stored.config();
  const executor = await Executor.load(stored);
  try {
    const logits: Tensor[] = [];
    for (const positions of sets) logits.push(await outputsBy(executor, config, material, positions));
    return logits;
  } finally {
    await executor.close();
  }
}

function findSuspects(
  search: TeacherSearch,
  { examples, names }: Material,
  plan: Plan,
  seed: number,
): Suspect[] {
  const folds = plan.final ? foldsOf(examples, SUSPECT_FOLDS, seed) : plan.folds;
  if (folds.length === 0) return [];
  const tried = folds.flatMap((fold) => fold.tried.map((at) => examples[at]));
  return suspectsIn(search.crossValidated(folds), tried, names);
}

/** Calibrates the written model, and measures it. `wanted` are the teacher's logits for the rows to compare. */
async function judge(
  { search, teacher, wanted }: { search: TeacherSearch; teacher: Teacher; wanted: Tensor },
  material: Material,
  plan: Plan,
  outputDir: string,
): Promise<Pick<LearnReport, 'agreement' | 'quality' | 'teacherValue'>> {
  const { names, hasLabelSets } = material;
  const { final, folds, unlabelled } = plan;
  const [own, choosing] = await resultLogits(outputDir, material, [
    rowsToCompare(plan),
    ...(final ? [folds[0].tried] : []),
  ]);
  const trial = teacher.attempt?.trial;
  const typical = final ? choosing : (trial?.logits ?? (unlabelled.length > 0 ? own : undefined));
  const certainty = certaintyFor(typical, trial?.targets, names.length, hasLabelSets);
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

/** `learn`, with its time counted from `begun`, on the clock of `performance.now`. */
export async function learnFrom(begun: number, options: LearnOptions): Promise<LearnReport> {
  const settings = learnSettingsOf(options);
  const { data, outputDir, seconds, seed, signal, progress = true } = settings;
  checkFolder(outputDir, settings.overwriteOutputDir ?? false);
  manualSeed(seed);
  const material = await (isDirectory(data) ? imageMaterial : textMaterial)(settings);
  const elapsed = (): number => (performance.now() - begun) / 1000 - material.downloadSeconds;
  const say = (line: string): void =>
    tell(progress ? [`${formatDuration(elapsed()).padStart(7)}  ${line}`] : []);
  const plan = planFor(material.examples, seed);
  if (progress) tellPlan(material, plan, settings);

  const distils = isDistilled(plan, settings);
  const teachers: LearnReport['teachers'] = [];
  const search = await TeacherSearch.open({
    material,
    plan,
    seed,
    signal,
    secondsLeft: () => (distils ? TEACHER_SHARE.beforeSearch : TEACHER_SHARE.alone) * seconds - elapsed(),
    onAttempt({ name, trial }) {
      teachers.push({ name, value: valueOf(trial) });
      say(`${name}: ${percent(valueOf(trial))}`);
    },
  });
  const teacher = await search.run();
  const suspects = findSuspects(search, material, plan, seed);
  standardize(teacher, material);
  const wanted = await teacherLogits(teacher, material, rowsToCompare(plan));
  say(`the teacher is made by ${teacher.name}; now it is made smaller`);

  clearFolder(outputDir);
  const secondsLeft = (1 - JUDGING.share) * seconds - JUDGING.seconds - elapsed();
  const notes = await (distils
    ? distil(teacher.model, material, plan, settings, secondsLeft)
    : round(teacher.model, material, settings));
  const judged = await judge({ search, teacher, wanted }, material, plan, outputDir);
  const report = {
    outputDir,
    data,
    encoder: material.encoder,
    finished: !signal?.aborted,
    seconds: elapsed(),
    classes: material.names,
    examples: {
      training: plan.training.filter((at) => !material.examples[at].isDescription).length,
      unlabelled: plan.unlabelled.length,
    },
    teacher: teacher.name,
    teachers,
    bytes: fs.statSync(path.join(outputDir, RUNTIME_FILES.model)).size,
    ...judged,
    suspects,
    notes: [...material.notes, ...search.notes, ...notes],
  };
  writeLearnReport(report);
  return report;
}

/**
 * Makes a small classifier from labelled texts, from the names of classes, or from folders of images, and writes it to a
 * folder that `sparsetorch/runtime` runs. Its scores are calibrated, and its answers say when it is unsure.
 *
 * @example
 * ```ts
 * import { learn } from 'sparsetorch';
 *
 * const report = await learn({ data: 'tickets.csv', time: '5m', outputDir: 'learnt' });
 * console.log(report.quality?.value);
 * ```
 */
export function learn(options: LearnOptions): Promise<LearnReport> {
  return learnFrom(performance.now(), options);
}
