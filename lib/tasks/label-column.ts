// What a classifier's label column holds: one class, several classes, or a score.
import type { InputError } from '../common/errors.js';
import { range } from '../common/numbers.js';
import { present, uniqueBy } from '../common/objects.js';
import { errorAt, type Place, type Row } from '../data/tables/reading.js';
import { listIn, type Table } from '../data/tables/table.js';
import { labelKey } from '../nn/class-names.js';
import { parseDecimal } from '../recipe/expression.js';
import { cellText, countLabel, type LabelCounts, labelText, missingLabelTest } from './labels.js';
import type { ProblemType, TaskOptions } from './task.js';

const SEPARATOR = /\s*[,;|]\s*/;
const COMMA_NUMBERS = /^-?\d+(,\s*\d+)+$/;
const SWITCH = /^(0|1|true|false)$/i;

/** A cell: a list's items, or one text. */
type Cell = string | string[];

function cellOf(row: Row, column: string): Cell {
  return (
    listIn(row, column)?.map((item) => labelText(cellText(row, item))) ?? cellText(row, row.values[column])
  );
}

/** The distinct cells of a column. Lists are under their JSON. */
interface Survey {
  texts: LabelCounts;
  lists: LabelCounts;
}

function ambiguous(texts: LabelCounts, text: string, other: string, type: ProblemType): InputError {
  return errorAt(
    present(texts.get(text)).place,
    `'${text}' may be several labels, or ${other}. Say which with --problem-type multi_label_classification or --problem-type ${type}.`,
  );
}

/** `1,2` is two labels, or a number with a decimal comma. */
function areNumberLists(texts: LabelCounts, delimiter: string | undefined): boolean {
  const found = [...texts.keys()].filter((text) => COMMA_NUMBERS.test(text));
  if (found.some((text) => !/^-?\d+,\d+$/.test(text))) return true;
  const isRisingPair = (text: string): boolean =>
    !/^-|,0/.test(text) && Number(text.split(',')[0]) < Number(text.split(',')[1]);
  const areWhole = found.length > 1 && found.every((text) => /,0+$/.test(text));
  // Where the comma is the decimal mark, spreadsheets part cells with semicolons.
  const areDecimals = delimiter === ';' || areWhole || (delimiter === '\t' && !found.every(isRisingPair));
  if (found.length === 0 || areDecimals) return false;
  throw ambiguous(texts, found[0], 'a number with a decimal comma', 'regression');
}

/** `joy,anger` is two labels if each occurs alone too, and one if neither occurs anywhere else. */
function areNameLists(texts: LabelCounts, listed: Set<string>): boolean {
  const isComposite = (text: string): boolean =>
    SEPARATOR.test(text) && !COMMA_NUMBERS.test(text) && !listed.has(labelKey(text));
  const composites = uniqueBy([...texts.keys()].filter(isComposite), labelKey);
  const alone = new Set([...listed, ...[...texts.keys()].map(labelKey)]);
  const parts = composites.flatMap((text) => text.split(SEPARATOR).map(labelKey));
  if (parts.length > 0 && parts.every((part) => alone.has(part))) return true;
  const recurs = (part: string): boolean => alone.has(part) || parts.indexOf(part) < parts.lastIndexOf(part);
  const doubtful = composites.find((text) => text.split(SEPARATOR).map(labelKey).some(recurs));
  if (doubtful === undefined) return false;
  throw ambiguous(texts, doubtful, 'the name of one', 'single_label_classification');
}

function inferType(
  { texts, lists }: Survey,
  table: Table,
  listed: Set<string>,
  options: TaskOptions,
): ProblemType {
  const { modelLabels, modelProblemType, trains, resumes } = options;
  const followsModel = !trains || resumes;
  if (followsModel && modelLabels?.length === 1) return 'regression';
  if (lists.size > 0 || (followsModel && modelProblemType === 'multi_label_classification')) {
    return 'multi_label_classification';
  }
  if (areNumberLists(texts, table.findings.delimiter) || areNameLists(texts, listed)) {
    return 'multi_label_classification';
  }
  const isFraction = (text: string): boolean =>
    !listed.has(labelText(text)) && !Number.isInteger(parseDecimal(labelText(text)) ?? 0);
  return !followsModel && [...texts.keys()].some(isFraction) ? 'regression' : 'single_label_classification';
}

/** The length of lists such as `[0, 1, 1]`, which have a switch for each class; else 0. */
function multiHotWidth({ lists }: Survey): number {
  const all = [...lists.keys()].map((key) => JSON.parse(key) as string[]);
  const width = all[0]?.length ?? 0;
  return width > 1 && all.every((items) => items.length === width && items.every((item) => SWITCH.test(item)))
    ? width
    : 0;
}

/** A label column, read once from end to end. */
export class LabelColumn {
  readonly type: ProblemType;
  readonly counts: LabelCounts = new Map();
  readonly isMissing: (label: string) => boolean;
  private readonly listed: Set<string>;
  private readonly hotWidth: number;

  private constructor(survey: Survey, table: Table, column: string, options: TaskOptions) {
    const fileNames = table.findings.classNames[column];
    this.listed = new Set(
      [options.labelList, fileNames, options.modelLabels].flatMap((names) => names?.map(labelKey) ?? []),
    );
    this.type = options.problemType ?? inferType(survey, table, this.listed, options);
    this.hotWidth = multiHotWidth(survey);
    for (const [text, { place, count }] of survey.texts) {
      for (const label of this.labelsIn(text, place)) countLabel(this.counts, label, place, count);
    }
    for (const [key, { place, count }] of survey.lists) {
      for (const label of this.labelsIn(JSON.parse(key) as string[], place)) {
        countLabel(this.counts, label, place, count);
      }
      // A class that no row has is still one of the switches.
      for (const index of range(this.hotWidth)) countLabel(this.counts, String(index), place, 0);
    }
    this.isMissing = missingLabelTest(this.counts, fileNames, options, this.type === 'regression');
    for (const label of this.counts.keys()) if (this.isMissing(label)) this.counts.delete(label);
  }

  static async survey(table: Table, column: string, options: TaskOptions): Promise<LabelColumn> {
    const survey: Survey = { texts: new Map(), lists: new Map() };
    await table.forEach((row) => {
      const cell = cellOf(row, column);
      if (Array.isArray(cell)) countLabel(survey.lists, JSON.stringify(cell), row);
      else countLabel(survey.texts, cell, row);
    });
    return new LabelColumn(survey, table, column, options);
  }

  private labelsIn(cell: Cell, place: Place): string[] {
    const takesSeveral = this.type === 'multi_label_classification';
    if (!Array.isArray(cell)) {
      const isList = takesSeveral && cell !== '' && !this.listed.has(labelKey(cell));
      return (isList ? cell.split(SEPARATOR).filter(Boolean) : [cell]).map(labelText);
    }
    if (this.hotWidth > 0 && (cell.length !== this.hotWidth || !cell.every((item) => SWITCH.test(item)))) {
      throw errorAt(place, `the labels must be ${this.hotWidth} zeros and ones, as in the other rows.`);
    }
    if (cell.some((item) => !Number.isInteger(parseDecimal(item) ?? 0))) {
      throw errorAt(
        place,
        'a list of labels must hold names, class numbers, or zeros and ones. Round its fractions.',
      );
    }
    const labels =
      this.hotWidth > 0
        ? cell.flatMap((item, index) => (/^(1|true)$/i.test(item) ? String(index) : []))
        : cell;
    if (takesSeveral || labels.length === 1) return labels;
    throw errorAt(place, `there are ${labels.length} labels, but ${this.type} takes one.`);
  }

  /** A row's labels: one, unless the type takes several. */
  labelsOf(row: Row, column: string): string[] {
    return this.labelsIn(cellOf(row, column), row);
  }
}
