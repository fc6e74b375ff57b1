// A text run's teacher: which model it is, how it sees the data, and how it scores beside the student.
import { InputError } from '../common/errors.js';
import { range } from '../common/numbers.js';
import { mapKeys, present } from '../common/objects.js';
import { Tokenizer } from '../data/tokenizer.js';
import { Checkpoint } from '../formats/checkpoint.js';
import { locateModel } from '../hub/locate.js';
import { hasFreshHead, loadTextModel } from '../models/encoders/load.js';
import type { TextModel } from '../models/encoders/text-model.js';
import { canEncode, modelKindOf, unknownModelType } from '../models/registry.js';
import { provenanceOf } from '../nn/provenance.js';
import type { TextTask } from '../runtime/tasks/registry.js';
import type { FeatureStore } from '../tasks/feature-store.js';
import { TASKS } from '../tasks/registry.js';
import type { Metrics, Predictions, Problem } from '../tasks/task.js';
import type { Tensor } from '../tensor/tensor.js';
import type { TrainerOptions } from './options.js';
import { textDataset, type Tokenized } from './text-data.js';
import type { Examples } from './text-examples.js';
import type { TextJob } from './text-job-options.js';
import { Trainer } from './trainer.js';

/** Opens a checkpoint that can do this task. */
export function openTextCheckpoint(source: string, task: TextTask): Checkpoint {
  const checkpoint = new Checkpoint(locateModel(source));
  const { config } = checkpoint;
  if (modelKindOf(config) === 'encoder' || (task === 'feature-extraction' && canEncode(config))) {
    return checkpoint;
  }
  if (modelKindOf(config) === undefined) throw unknownModelType(source, config.model_type, ['encoder']);
  throw new InputError(
    `${source} must be a text encoder, such as a BERT, but its config.json has the model_type ${JSON.stringify(config.model_type)}.`,
  );
}

/** A teacher that is a model of its own. */
export function loadTeacher(source: string, { task, device }: TextJob): TextModel {
  const teacher = loadTextModel(openTextCheckpoint(source, task), task, {});
  if (hasFreshHead(teacher)) {
    throw new InputError(
      `The teacher ${source} was not trained for ${task}. Fine-tune it on this data first.`,
    );
  }
  return teacher.to(device).eval();
}

/** The tokenizer that came with a model. */
export const tokenizerOf = (model: TextModel, source: string = ''): Tokenizer =>
  Tokenizer.fromProvenance(provenanceOf(model), source);

/** The teacher's view of the data, if that differs from the student's. */
export async function teacherView(
  job: TextJob,
  teacher: TextModel,
  problem: Problem,
  student: Examples,
): Promise<Tokenized | undefined> {
  if (!job.useTeacherTokenizer && !('tokenizer.json' in provenanceOf(teacher).files)) return undefined;
  const tokenizer = tokenizerOf(teacher, job.distillTeacher);
  const { features } = await problem.encode(
    student.table.head(job.useTeacherTokenizer ? undefined : 64),
    tokenizer,
  );
  const idsAt = (store: FeatureStore, index: number): number[] =>
    index < store.length ? store.at(index).tokens.map(({ id }) => id) : [];
  const agree = (same: (a: number[], b: number[]) => boolean): boolean =>
    range(features.length).every((index) => same(idsAt(features, index), idsAt(student.features, index)));
  if (agree((a, b) => String(a) === String(b))) return undefined;
  if (!job.useTeacherTokenizer) {
    throw new InputError('The teacher has another tokenizer than the student. Add --use-teacher-tokenizer.');
  }
  if (TASKS[job.task].head.isPerText || (!problem.augment && agree((a, b) => a.length === b.length))) {
    return { features, tokenizer };
  }
  throw new InputError(
    `${job.task} compares outputs token by token, but the teacher splits the text differently. Use a teacher with the student's tokenizer.`,
  );
}

/** Evaluates the teacher once. Returns the student's metrics with the teacher's beside them, and how close the two are. */
export async function metricsBesideTeacher(
  job: TextJob,
  teacher: TextModel,
  problem: Problem,
  validation: Examples,
  judging: Pick<TrainerOptions<TextModel>, 'loss' | 'predict'>,
): Promise<(results: Predictions) => Metrics> {
  const metricsOf = present(validation.computeMetrics);
  let answers: Tensor | undefined;
  const { loss: _, ...own } = await new Trainer<TextModel>({
    ...judging,
    model: teacher,
    evalBatchSize: job.trainer.evalBatchSize,
    computeMetrics(results) {
      answers = results.predictions.keep();
      return metricsOf(results);
    },
  }).evaluate(textDataset(problem, (await teacherView(job, teacher, problem, validation)) ?? validation));
  return (results) => {
    const areAlike = String(results.predictions.shape) === String(answers?.shape);
    return {
      ...metricsOf(results),
      ...mapKeys(own, (name) => `teacher_${name}`),
      ...(areAlike && problem.closeness?.(results.predictions, present(answers))),
    };
  };
}
