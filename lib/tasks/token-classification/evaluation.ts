import { type GraderOf, textOf } from '../../evaluation/grader.js';
import { setGrader } from '../../evaluation/graders.js';
import { labelsOf } from '../../runtime/format/config.js';
import { entitiesIn, plainTag } from '../../runtime/tasks/entities.js';
import type { Tagging } from '../../runtime/tasks/token-classification.js';
import { classLoss } from '../distillation.js';
import { withClasses } from '../examples.js';
import { IGNORED_LABEL, type TaskEvaluation } from '../task.js';
import { TAG_COLUMNS } from './training.js';

const typesIn = (tags: string[]): string[] => entitiesIn(tags.map(plainTag)).map(({ type }) => type);

/** Labels are a tag for each word that fits in the model. */
const gradeEntities: GraderOf<Tagging, string[]> = (examples, original, config) => {
  const spansOf = (tags: string[], at: number): string[] =>
    entitiesIn(tags.slice(0, examples[at].label?.length).map(plainTag)).map(
      ({ type, first, last }) => `${first} ${last + 1} ${type}`,
    );
  const labels = examples.map(({ label }, at) => label && spansOf(label, at));
  const setOf = ({ tags, entities }: Tagging, at: number): string[] =>
    labels[at] ? spansOf(tags, at) : entities.map(({ start, end, label }) => `${start} ${end} ${label}`);
  // A span counts words where there are labels, and otherwise characters.
  const describeSpan = (span: string, at: number): string => {
    const [start, end, ...type] = span.split(' ');
    const text = textOf(examples[at].inputs[0]);
    const part = labels[at]
      ? text.split(/\s+/).slice(Number(start), Number(end)).join(' ')
      : text.slice(Number(start), Number(end));
    return `${type.join(' ')}: ${part}`;
  };
  const types = labelsOf(config).flatMap((tag) => typesIn([tag]));
  return setGrader(examples, original, labels, {
    classes: [...new Set(types)],
    setOf,
    classOf: (span) => span.split(' ').slice(2).join(' '),
    describe: (spans, at) => spans.map((span) => describeSpan(span, at)).join(', '),
  });
};

/** By F1 on entities. */
export const TAGGING_EVALUATION: TaskEvaluation = {
  async read(reading) {
    const { table, options, config } = reading;
    const column = options.labelColumnName ?? table.find(...TAG_COLUMNS);
    const set = await withClasses(reading, reading.wantsLabels ? column : undefined);
    if (set.labelColumn === undefined) return set;
    const names = labelsOf(config);
    const examples = set.examples.map(({ inputs: [input], label }) => ({
      inputs: [typeof input === 'string' ? { tokens: input.split(/\s+/).filter(Boolean) } : input],
      label: (label as number[]).filter((index) => index !== IGNORED_LABEL).map((index) => names[index]),
    }));
    return { ...set, examples };
  },
  classes: { inLabel: typesIn, inAnswer: ({ entities }: Tagging) => entities.map(({ label }) => label) },
  grade: gradeEntities,
  metrics: ['F1', "F1 on the original's entities"],
  distillationLoss: classLoss,
  decides: 'one class',
};
