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
import { RUNTIME_FILES } from '../runtime/format/stored-model.js';
import { CERTAINTY, type Certainty } from '../runtime/tasks/certainty.js';
import { manualSeed } from '../tensor/random.js';
import { untracked } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import { certaintyFor, strangeShareFor } from './calibration.js';
import { checkFolder, clearFolder, writeLearnReport } from './folder.js';
import { logitsOf } from './heads.js';
import { imageMaterial } from './images.js';
import { judge, judgingFor } from './judging.js';
import type { Material } from './material.js';
import { type LearnOptions, type LearnSettings, learnSettingsOf } from './options.js';
import { foldsOf, type Plan, planFor, rowsAmong } from './plan.js';
import { suspectsIn, valueOf } from './report/quality.js';
import type { LearnReport, Suspect } from './report/report.js';
import { distil, isDistilled, round } from './shrinking.js';
import { type Teacher, TeacherSearch } from './teachers.js';
import { textMaterial } from './texts.js';
import { headLayerOf, setHead, vectorsBy } from './vectors.js';

/** Of the time, by when the teacher is made: where a search follows, and where none does. */
const TEACHER_SHARE = { beforeSearch: 0.37, alone: 0.75 };
const SUSPECT_FOLDS = 3;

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

/** Bakes the temperature into the head, and puts the usual highest logit at 0, so that a student has little to learn of either. */
function standardize({ model, attempt }: Teacher, { names, hasLabelSets }: Material, plan: Plan): void {
  const { logits, targets } = attempt?.trial ?? {};
  const certainty = certaintyFor(logits, targets, names.length, hasLabelSets, strangeShareFor(plan));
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

  const distils = isDistilled(material, plan, settings);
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
  standardize(teacher, material, plan);
  const judging = judgingFor(material, plan, seconds, search.secondsPerRow);
  const wanted = await teacherLogits(teacher, material, judging.compared);
  say(`the teacher is made by ${teacher.name}; now it is made smaller`);

  clearFolder(outputDir);
  const secondsLeft = seconds - judging.seconds - elapsed();
  const { notes, isCascade } = await (distils
    ? distil(teacher.model, material, plan, settings, secondsLeft)
    : round(teacher.model, material, settings));
  // A cascade's logits come from two models, so no one profile fits them.
  if (isCascade) judging.profiled = [];
  const judged = await judge({ search, teacher, wanted }, material, plan, judging, outputDir);
  const report = {
    outputDir,
    data,
    encoder: material.encoder,
    finished: !signal?.aborted,
    seconds: elapsed(),
    classes: material.names,
    examples: {
      training: rowsAmong(material.examples, plan.training).length,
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
