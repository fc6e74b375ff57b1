// Joins the labels of data, model and teacher by name.
import { InputError, listSome } from '../common/errors.js';
import { getOrAdd, present, uniqueBy } from '../common/objects.js';
import { suggest } from '../common/spelling.js';
import { errorAt, type Place } from '../data/tables/reading.js';
import { areNames, describeLists, finderIn, labelKey, permutationOf } from '../nn/class-names.js';
import { isWholeNumber, type LabelCounts } from './labels.js';
import type { TaskOptions } from './task.js';

/** Whole numbers in order of size, and names in the order of their characters. */
function sorted(labels: string[]): string[] {
  return labels.toSorted(labels.every(isWholeNumber) ? (a, b) => Number(a) - Number(b) : undefined);
}

/** One name for each class: its commonest spelling. Spellings that `listed` tells apart stay apart. */
function classesIn(counts: LabelCounts, listed: string[]): string[] {
  const commonestFirst = [...counts].sort(([, a], [, b]) => b.count - a.count).map(([label]) => label);
  const isListedTwice = (label: string): boolean =>
    listed.includes(label) && listed.some((other) => other !== label && labelKey(other) === labelKey(label));
  return sorted(uniqueBy(commonestFirst, (label) => (isListedTwice(label) ? `=${label}` : labelKey(label))));
}

const covers = (names: readonly string[], labels: readonly string[]): boolean =>
  !labels.map(finderIn(names)).includes(-1);

/** Names that differ only in punctuation are kept apart, as `A+` and `A-` must be, but are worth a look. */
function lookalikesIn(names: string[]): string[] {
  const groups = new Map<string, string[]>();
  for (const name of names) getOrAdd(groups, labelKey(name).replace(/[.!"'\s_]/g, ''), () => []).push(name);
  return [...groups.values()]
    .filter(({ length }) => length > 1)
    .map(
      (group) =>
        `'${group.join("' and '")}' are taken for different classes; if they are one, spell them alike`,
    );
}

/** The number that stands for each name: from 0, from 1, or else the data's own numbers in order. */
function numbersFor(names: readonly string[], labels: string[], isCertain: boolean): string[] | undefined {
  if (!labels.every(isWholeNumber)) return undefined;
  const least = Number(labels[0]);
  const most = Number(labels.at(-1));
  const from = (first: number): string[] => names.map((_, index) => String(first + index));
  if (least >= 0 && (isCertain ? most < names.length : most === names.length - 1)) return from(0);
  if (most === names.length && least >= 1 && (isCertain || labels.length === names.length)) return from(1);
  return undefined;
}

/** The classes that the data means, and the numbers that it writes for them, if it writes no names. */
interface Meaning {
  classes: string[];
  numbers?: string[];
  /** The order is the user's or the data's, and not just that of the alphabet. */
  isOrdered: boolean;
}

/** The classes of a task, in the order of the model's outputs. */
export class LabelSet {
  readonly names: string[];
  /** The teacher's outputs under those names, if it has none of its own. */
  teacherNames: string[] | undefined;
  /** What the user should know of the join. */
  readonly remarks: string[] = [];
  private readonly labels: string[];
  private readonly find: (label: string) => number;

  constructor(
    private readonly counts: LabelCounts,
    fileNames: string[] | undefined,
    private readonly options: TaskOptions,
  ) {
    const { labelList, modelLabels = [], trains } = options;
    if (counts.size === 0) throw new InputError('No row of the data has a label. Check the label column.');
    const declared = labelList ?? fileNames;
    this.labels = classesIn(counts, declared ?? modelLabels);
    const meaning = declared ? this.declaredMeaning(declared) : this.impliedMeaning();
    this.names = trains ? this.namesToTrain(meaning) : this.namesToEvaluate(meaning);
    if (this.names.length < 2) {
      throw new InputError(
        `The training data has only the label '${this.names[0]}'. Check the label column.`,
      );
    }

    const byName = finderIn(this.names);
    const { classes, numbers = [] } = meaning;
    const byNumber = new Map(numbers.map((number, index) => [number, byName(classes[index])]));
    this.find = (label) => byNumber.get(label) ?? byName(label);
    const respelt = [...counts.keys()].filter((label) => this.names[this.find(label)] !== label);
    const readings = sorted(respelt).map((label) => `'${label}' as '${this.names[this.find(label)]}'`);
    this.remarks.push(...lookalikesIn(this.names));
    if (readings.length > 0) this.remarks.push(`read ${listSome(readings, 12)}`);
  }

  private cannotJoin(
    problem: string,
    remedy: string,
    lists: Record<string, string[] | undefined> = {},
  ): InputError {
    const { modelLabels, teacherLabels } = this.options;
    const all = { 'the data': this.labels, ...lists, 'the model': modelLabels, 'the teacher': teacherLabels };
    return new InputError(`${problem}${describeLists(all)}\n${remedy}`);
  }

  /** The first row whose label is none of `names`. */
  private strangerTo(names: string[]): string {
    const find = finderIn(names);
    const [label, { place }] = [...this.counts].find(([seen]) => find(seen) < 0) ?? [...this.counts][0];
    return errorAt(place, `the label '${label}'`).message;
  }

  private declaredMeaning(classes: string[]): Meaning {
    const { labels } = this;
    if (new Set(classes).size < classes.length) {
      throw new InputError(`The list of labels has a name twice: ${listSome(classes, 30)}.`);
    }
    if (covers(classes, labels)) return { classes, isOrdered: true };
    const oneEach = labels.every(isWholeNumber) && labels.length === classes.length ? labels : undefined;
    const numbers = oneEach ?? numbersFor(classes, labels, true);
    if (numbers) return { classes, numbers, isOrdered: true };
    const problem = labels.every(isWholeNumber)
      ? `The labels run from ${labels[0]} to ${labels.at(-1)}, but there are ${classes.length} names for them.`
      : `${this.strangerTo(classes)} is not in the list of labels.`;
    throw this.cannotJoin(problem, 'Give --label-list one name for each class.', { 'the list': classes });
  }

  /** Numbers stand for the model's or the teacher's classes, where they fit. */
  private impliedMeaning(): Meaning {
    const { labels } = this;
    const { modelLabels, teacherLabels, trains } = this.options;
    const known = [modelLabels, teacherLabels].filter((names) => names !== undefined);
    const fitting = known.filter(
      (names) => areNames(names) && !names.some(isWholeNumber) && numbersFor(names, labels, !trains),
    );
    const [classes, other = classes] = fitting;
    if (!classes) return { classes: labels, isOrdered: labels.every(isWholeNumber) };
    if (permutationOf(classes, other)?.some((position, index) => position !== index)) {
      throw this.cannotJoin(
        'The data has numbers, and the model and the teacher number their classes differently.',
        'Say what the numbers mean with --label-list.',
      );
    }
    return { classes, numbers: numbersFor(classes, labels, !trains), isOrdered: true };
  }

  /** For a model whose outputs are only numbered: their names, if the data can say which is which. */
  private namesByPosition(outputs: string[], { classes, isOrdered }: Meaning): string[] | undefined {
    if (classes.length === outputs.length && isOrdered) return classes;
    return [outputs, outputs.map((_, index) => String(index))].find((names) => covers(names, classes));
  }

  private namesToEvaluate(meaning: Meaning): string[] {
    const { modelLabels: model, labelList } = this.options;
    if (!model) return meaning.classes;
    if (covers(model, meaning.classes)) return model;
    const names = areNames(model) && !labelList ? undefined : this.namesByPosition(model, meaning);
    if (names) return names;
    const numbers = model.map((_, index) => String(index));
    if (!meaning.numbers && this.labels.every(isWholeNumber) && !model.some(isWholeNumber)) {
      throw this.cannotJoin(
        `${this.strangerTo(numbers)} stands for no class: the model has ${model.length}, from 0 to ${model.length - 1}.`,
        'Correct or remove the rows with such labels, or write the names of the classes in the data.',
      );
    }
    const remedy = this.options.lacksLabelList
      ? "Correct or remove the rows with such labels. If these are the same classes under other names, rename them in the data, or in id2label of the model's config.json."
      : "If these are the same classes, give the data's names in the model's order with --label-list.";
    throw this.cannotJoin(
      `${this.strangerTo(model)} was not seen in training.`,
      remedy,
      meaning.numbers && { 'its names': meaning.classes },
    );
  }

  private joinTeacher(teacher: string[], meaning: Meaning): string[] {
    const { labelList, resumes, modelLabels } = this.options;
    const byPosition = this.namesByPosition(teacher, meaning) ?? (resumes ? modelLabels : undefined);
    const hasOwnNames = areNames(teacher) || covers(teacher, meaning.classes);
    const names = hasOwnNames ? teacher : byPosition;
    if (names && covers(names, meaning.classes) && names.length === (labelList ?? names).length) {
      this.teacherNames = names;
      return names;
    }
    const remedy = areNames(teacher)
      ? "Rename the data's labels, or id2label in the teacher's config.json; or use a teacher that was trained on these classes."
      : "The teacher's outputs have no names. Give the data's names in the teacher's order with --label-list.";
    throw this.cannotJoin(
      "The data's labels cannot be joined with the teacher's.",
      remedy,
      meaning.numbers && { 'its names': meaning.classes },
    );
  }

  private namesToTrain(meaning: Meaning): string[] {
    const { modelLabels: model, teacherLabels, labelList } = this.options;
    const { classes, isOrdered } = meaning;
    const teacher = teacherLabels && this.joinTeacher(teacherLabels, meaning);
    const keepsModel = areNames(model) && covers(model, classes) && permutationOf(model, teacher ?? model);
    if (keepsModel && !labelList) return present(model);
    const isNumberedByData = model && !areNames(model) && isOrdered && classes.length === teacher?.length;
    const names = labelList ?? (isNumberedByData ? classes : (teacher ?? classes));
    if (model?.length !== names.length || permutationOf(model, names)) return names;

    if (areNames(model) && !labelList) {
      throw this.cannotJoin(
        "The data's labels cannot be joined with the model's.",
        "If these are the same classes, give the data's names in the model's order with --label-list. If they are others, pass --new-head.",
        meaning.numbers && { 'its names': classes },
      );
    }
    if (areNames(names)) {
      const pairs = listSome(names.map((name, index) => `'${model[index]}' becomes '${name}'`));
      this.remarks.push(`the model's ${pairs}${labelList ? '' : '; give another order with --label-list'}`);
    }
    return names;
  }

  /** The output that a label stands for. */
  indexOf(place: Place, label: string): number {
    const index = this.find(label);
    if (index >= 0) return index;
    const hint = isWholeNumber(label) ? '' : suggest(label, this.names);
    throw errorAt(
      place,
      `the label '${label}' was not seen in training.${hint} Those are: ${listSome(this.names, 30)}.`,
    );
  }
}
