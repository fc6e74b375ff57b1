// A table of texts as material.
import fs from 'node:fs';
import path from 'node:path';
import { InputError, listSome } from '../common/errors.js';
import { sum } from '../common/numbers.js';
import { present } from '../common/objects.js';
import { openTable } from '../data/tables/read-table.js';
import type { Row } from '../data/tables/reading.js';
import { isBlank, type Table, textIn } from '../data/tables/table.js';
import { describeColumns, keyOf } from '../evaluate/text-examples.js';
import { Checkpoint } from '../formats/checkpoint.js';
import { fetchModel } from '../hub/locate.js';
import { checkpointOfImportedEncoder } from '../inference/imported-encoder.js';
import { configFor, loadTextModel } from '../models/encoders/load.js';
import { VECTOR_HEAD_KEY } from '../models/encoders/pooling.js';
import { hasModuleList } from '../models/encoders/sentence-folder.js';
import type { TextModel } from '../models/encoders/text-model.js';
import { canEncode, familyOf, maxTokensOf } from '../models/registry.js';
import { labelConfig } from '../nn/class-names.js';
import { type Config, numberIn } from '../runtime/format/config.js';
import { sentenceSettingsIn } from '../runtime/tasks/sentence-settings.js';
import type { Token } from '../runtime/tokenizer/token.js';
import { rowsIn } from '../tasks/examples.js';
import { INDEX_COLUMN, type Problem } from '../tasks/task.js';
import { define, inputColumns, OTHER_LABEL_NAMES } from '../tasks/text-classification/training.js';
import { tokenizerOf } from '../training/text-teacher.js';
import { encoderFor } from './language.js';
import type { Example, Material } from './material.js';
import { inWords, type LearnSettings } from './options.js';
import { FEWEST_TO_HOLD_OUT } from './plan.js';

const MOST_TOKENS = 256;
const MOST_ROWS = 200_000;

type TextExample = Example & { texts: string[] };

/** Of two columns whose names say nothing, the one with the shorter cells has the labels. */
function labelColumnOf(
  table: Table,
  { labelColumnName, descriptions, data }: LearnSettings,
): string | undefined {
  if (labelColumnName !== undefined) return table.column([labelColumnName], '--label-column-name');
  const named = table.find('label', 'labels', ...OTHER_LABEL_NAMES);
  if (named !== undefined || descriptions.size > 0) return named;
  const columns = table.columns.filter((name) => !INDEX_COLUMN.test(name));
  const lengthOf = (column: string): number =>
    sum(table.sample.map(({ values }) => String(values[column]).length));
  if (columns.length === 2) return columns.toSorted((a, b) => lengthOf(a) - lengthOf(b))[0];
  const choice =
    columns.length > 2
      ? `Name the column with --label-column-name (it has ${listSome(columns, 12)}), or name`
      : 'Add a column called label, or name';
  throw new InputError(`${data} has no column of labels. ${choice} the classes with --labels.`);
}

/** Nothing if no row has a label, and the classes are named. */
async function problemOf(
  table: Table,
  labelColumnName: string | undefined,
  settings: LearnSettings,
): Promise<Problem | undefined> {
  const labelList = settings.descriptions.size > 0 ? [...settings.descriptions.keys()] : undefined;
  if (labelColumnName === undefined) return undefined;
  const labelled = await rowsIn(table.where((row) => !isBlank(row, labelColumnName)).head(1), [
    labelColumnName,
  ]);
  if (labelled.length === 0 && labelList) return undefined;
  const options = {
    ...settings,
    labelColumnName,
    labelList,
    maxSeqLength: MOST_TOKENS,
    docStride: 0,
    mlmProbability: 0,
  };
  const problem = await define(table, { ...options, trains: true, resumes: false });
  if (problem.classes) return problem;
  throw new InputError(
    `'${labelColumnName}' of ${settings.data} holds scores, but learn makes classifiers. For scores, use the command text-classification.`,
  );
}

/** Numbers and codes that stand for classes, such as `3`, `B` or `LABEL_3`, say nothing of them. */
const isTelling = (name: string): boolean =>
  /\p{L}{2}|\p{Lo}/u.test(name) && !/^(label|class)\W*\d+$/i.test(name);

/** Where rows are few, a class's name tells what they do not. It is like no pair of texts, and no set of labels. */
function namesAsExamples(names: string[], rows: TextExample[], hasLabelSets: boolean): [string, string][] {
  const labelled = rows.filter(({ classes }) => classes);
  const hasPairs = rows.some(({ texts }) => texts.length > 1);
  if (hasLabelSets || hasPairs || labelled.length >= FEWEST_TO_HOLD_OUT) return [];
  return names.map(inWords).every(isTelling) ? names.map((name) => [name, inWords(name)]) : [];
}

function loadEncoder(location: string, name: string, changes: Config): TextModel {
  const checkpoint = checkpointOfImportedEncoder(location) ?? new Checkpoint(location);
  const { config, root } = checkpoint;
  if (!canEncode(config)) {
    throw new InputError(
      `${name} is not a model that reads text. Name one such as all-MiniLM-L6-v2, or leave --model out.`,
    );
  }
  const [pooling] = hasModuleList(root)
    ? sentenceSettingsIn(configFor(checkpoint, 'feature-extraction')).poolings
    : [familyOf(config, 'encoder').pooling ?? 'mean'];
  const own = {
    [VECTOR_HEAD_KEY]: pooling,
    max_seq_length: Math.min(MOST_TOKENS, maxTokensOf(config)),
    ...changes,
  };
  return loadTextModel(checkpoint, 'text-classification', own, {
    newHead: true,
    expectsFreshHead: true,
  }).eval();
}

/** Reads the table, and loads an encoder for it. */
export async function textMaterial(settings: LearnSettings): Promise<Material> {
  const table = (await openTable(settings.data, settings)).head(MOST_ROWS);
  const labelColumn = labelColumnOf(table, settings);
  const problem = await problemOf(table, labelColumn, settings);
  const columns = problem?.inputColumns(table) ?? inputColumns(table, settings, labelColumn);
  const names = problem?.classes?.names ?? [...settings.descriptions.keys()];
  const config = problem?.config ?? { ...labelConfig(names), problem_type: 'single_label_classification' };
  const hasLabelSets = config.problem_type === 'multi_label_classification';

  const classesOf = (row: Row): number[] | undefined =>
    problem && problem.labelFault?.(table, row) === undefined
      ? present(problem.classesOf)(table, row)
      : undefined;
  const rows = (await rowsIn(table, columns)).map((row): TextExample => {
    const texts = columns.map((column) => textIn(row, column).trim());
    return {
      texts,
      shown: texts.join(' | '),
      place: `${row.unit} ${row.number}`,
      key: keyOf(texts),
      classes: classesOf(row),
    };
  });
  const named = settings.descriptions.size > 0 ? [] : namesAsExamples(names, rows, hasLabelSets);
  // Numbers that stand for classes say nothing of them.
  const described = [...settings.descriptions].filter(([, text]) => /\p{L}/u.test(text) || !problem);
  const examples = [
    ...rows,
    ...[...described, ...named].map(([name, text]): TextExample => ({
      texts: [text],
      shown: text,
      place: '--labels',
      key: name,
      classes: [names.indexOf(name)],
      isDescription: true,
    })),
  ];

  const choice =
    settings.model === undefined
      ? encoderFor([...rows.map(({ shown }) => shown), ...described.map(([, text]) => text)])
      : { encoder: settings.model };
  const asked = performance.now();
  const location = await fetchModel(choice.encoder);
  const downloadSeconds = (performance.now() - asked) / 1000;
  const model = loadEncoder(location, choice.encoder, config);
  const tokenizer = tokenizerOf(model, choice.encoder);
  const encode = (positions: readonly number[], own: Config): Promise<Token[][]> =>
    Promise.all(
      positions.map(async (at) => {
        const [text, pair] = examples[at].texts;
        return tokenizer.encode(text, { pair, maxLength: numberIn(own, 'max_seq_length') });
      }),
    );
  const unused = table.columns.filter(
    (name) => ![...columns, labelColumn].includes(name) && !INDEX_COLUMN.test(name),
  );
  return {
    kind: 'text',
    ...choice,
    columns: describeColumns({ examples: [], inputColumns: columns, labelColumn: problem && labelColumn }),
    notes: [
      ...table.findings.describe(),
      ...(problem?.classes?.remarks ?? []),
      ...(named.length > 0
        ? ["each class's name is learnt as an example too. --labels can describe it better"]
        : []),
      ...(unused.length > 0 ? [`the other columns are not used: ${listSome(unused, 8)}`] : []),
      ...(rows.length > 0.99 * MOST_ROWS
        ? [`no more than the first ${MOST_ROWS.toLocaleString('en')} rows are used`]
        : []),
    ],
    names,
    hasLabelSets,
    examples,
    model,
    downloadSeconds,
    batch: async (positions) => tokenizer.pad(await encode(positions, model.config)),
    run: async (executor, own, positions) => executor.runSequences(await encode(positions, own)),
    write(positions, folder, withLabels) {
      const lines = positions.map((at) => {
        const {
          texts: [text, text_pair],
          classes,
        } = examples[at];
        const labels = withLabels ? classes?.map((own) => names[own]) : undefined;
        return JSON.stringify({ text, text_pair, label: hasLabelSets ? labels : labels?.[0] });
      });
      const file = path.join(folder, 'rows.jsonl');
      fs.writeFileSync(file, lines.join('\n'));
      return file;
    },
  };
}
