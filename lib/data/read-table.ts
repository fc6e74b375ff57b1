import fs from 'node:fs';
import path from 'node:path';
import { BinaryFile } from '../common/binary-file.js';
import { InputError, listSome, memberOf, messageOf } from '../common/errors.js';
import { readText } from '../common/files.js';
import { isPlainObject, mapValues, toList } from '../common/objects.js';
import { fetchSnapshot } from '../hub/snapshot.js';
import { readDelimited } from './delimited.js';
import { type Row, Table } from './table.js';

function toRow(value: unknown, place: string, file: string): Row {
  if (isPlainObject(value)) return { place, values: value };
  throw new InputError(`${file}, ${place}: each record must be a JSON object.`);
}

/** SQuAD nests questions in paragraphs, and paragraphs in articles. */
function questionsIn(record: unknown): unknown[] {
  if (!isPlainObject(record) || !Array.isArray(record.paragraphs)) return [record];
  return (record.paragraphs as { context: string; qas?: object[] }[]).flatMap(({ context, qas = [] }) =>
    qas.map((question) => ({ ...question, context })),
  );
}

function readJsonRows(text: string, file: string): Row[] {
  let whole: unknown;
  try {
    whole = JSON.parse(text);
  } catch (wholeError) {
    return text.split(/\r\n?|\n/).flatMap((line, index) => {
      if (line.trim() === '') return [];
      try {
        return [toRow(JSON.parse(line), `line ${index + 1}`, file)];
      } catch (error) {
        if (error instanceof InputError) throw error;
        const isLines = /^\s*\{.*\}\s*$/.test(text.trimStart().split(/[\r\n]/, 1)[0]);
        throw new InputError(
          `${file}${isLines ? `, line ${index + 1},` : ''} is not valid JSON: ${messageOf(isLines ? error : wholeError)}`,
        );
      }
    });
  }
  const inner = memberOf(whole, 'data');
  return toList(Array.isArray(inner) ? inner : whole)
    .flatMap(questionsIn)
    .map((record, index) => toRow(record, `record ${index + 1}`, file));
}

function withoutBigints(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withoutBigints);
  if (typeof value === 'bigint') return Number(value);
  return isPlainObject(value) ? mapValues(value, withoutBigints) : value;
}

interface Feature {
  names?: string[];
  feature?: Feature;
}

async function readParquet(files: string[], source: string): Promise<Table> {
  const [parquet, { compressors }] = await Promise.all([
    import('hyparquet'),
    import('hyparquet-compressors'),
  ]);
  const records: unknown[][] = [];
  let features: Record<string, Feature> = {};
  for (const name of files) {
    try {
      const file = await parquet.asyncBufferFromFile(name);
      const described = (await parquet.parquetMetadataAsync(file)).key_value_metadata?.find(
        ({ key }) => key === 'huggingface',
      )?.value;
      features =
        (JSON.parse(described ?? '{}') as { info?: { features?: typeof features } }).info?.features ?? {};
      records.push(await parquet.parquetReadObjects({ file, compressors }));
    } catch (error) {
      throw new InputError(
        `${name} is not a whole Parquet file: ${messageOf(error)}. Download or save it again.`,
      );
    }
  }
  const rows = records
    .flat()
    .map((record, index) => toRow(withoutBigints(record), `row ${index + 1}`, source));
  return new Table(
    source,
    rows,
    mapValues(features, (feature) => feature.names ?? feature.feature?.names),
  );
}

/** CSV, TSV, JSON Lines, JSON or Parquet, told apart by content; `.txt` is one text a line. */
export async function readTable(file: string): Promise<Table> {
  const binary = new BinaryFile(file, 'data file');
  const start = binary.read(0, Math.min(4, binary.size)).toString('latin1');
  if (start === 'PAR1') return readParquet([file], file);
  if (['PK\x03\x04', '\xd0\xcf', '\x1f\x8b'].some((magic) => start.startsWith(magic))) {
    throw new InputError(`${file} is a spreadsheet or an archive. Save it as CSV, or unpack it.`);
  }
  const text = readText(file, 'data file');
  if (/^\s*(\{\s*["}]|\[\s*[{\]])/.test(text) || /\.jsonl?$/i.test(file)) {
    return new Table(file, readJsonRows(text, file));
  }
  if (!/\.txt$/i.test(file) || /^[^\n]*\t/.test(text)) return new Table(file, readDelimited(text, file));
  return new Table(
    file,
    text
      .split(/\r\n?|\n/)
      .flatMap((line, index) =>
        line.trim() ? [{ place: `line ${index + 1}`, values: { text: line } }] : [],
      ),
  );
}

/** The first of `splits` that a hub dataset has as Parquet files. */
export async function readHubTable(
  name: string,
  config: string | undefined,
  splits: string[],
): Promise<Table> {
  const choose = (paths: string[]): string[] => {
    const all = paths.filter((file) => file.endsWith('.parquet'));
    const configs = [...new Set(all.map((file) => (file.includes('/') ? file.split('/')[0] : '')))];
    const chosen =
      config ??
      (configs.length === 1
        ? configs[0]
        : configs.find((folder) => /^(default|data|plain_text)$/.test(folder)));
    const inConfig = all.filter((file) =>
      configs.length === 1 && /^(data|)$/.test(configs[0]) ? true : file.startsWith(`${chosen}/`),
    );
    if (all.length > 0 && inConfig.length === 0) {
      throw new InputError(
        `Choose one of the configurations of '${name}' with --dataset_config_name: ${listSome(configs, 20)}.`,
      );
    }
    const files = splits
      .map((split) => inConfig.filter((file) => new RegExp(`(^|[/-])${split}([/.]|-\\d)`).test(file)))
      .find((found) => found.length > 0);
    if (all.length > 0 && !files) {
      throw new InputError(`'${name}' has no split '${splits[0]}'. Its files are ${listSome(inConfig)}.`);
    }
    return files?.sort() ?? [];
  };
  // Datasets in other formats have a Parquet copy on this branch.
  for (const revision of ['main', 'refs/convert/parquet']) {
    const folder = await fetchSnapshot({ type: 'dataset', name, revision }, choose);
    const files = choose(fs.readdirSync(folder, { recursive: true, encoding: 'utf8' }));
    if (files.length > 0) {
      return readParquet(
        files.map((file) => path.join(folder, file)),
        `${name} (${splits[0]})`,
      );
    }
  }
  throw new InputError(
    `'${name}' has no Parquet files. Download it, and pass --train_file and --validation_file.`,
  );
}
