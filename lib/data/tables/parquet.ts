import type { FileMetaData } from 'hyparquet';
import { InputError, memberOf, messageOf } from '../../common/errors.js';
import { isPlainObject, mapValues, parseJson, toList } from '../../common/objects.js';
import type { Findings, Reading, Row, RowBatches } from './reading.js';

function withoutBigints(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withoutBigints);
  if (typeof value === 'bigint') return Number(value);
  return isPlainObject(value) ? mapValues(value, withoutBigints) : value;
}

/** The `datasets` library stores the names of numbered classes in the file. */
function classNamesIn({ key_value_metadata: entries }: FileMetaData): Findings['classNames'] {
  const described = parseJson(entries?.find(({ key }) => key === 'huggingface')?.value ?? '{}');
  const features = memberOf(memberOf(described, 'info'), 'features');
  return mapValues(isPlainObject(features) ? features : {}, (feature) => {
    const names = memberOf(memberOf(feature, 'feature') ?? toList(feature)[0], 'names');
    return Array.isArray(names) ? names.map(String) : undefined;
  });
}

/** The rows of a Parquet file, one row group at a time. */
export async function* readParquet({ file: name, source, findings }: Reading): RowBatches {
  const parquet = await import('hyparquet');
  const { compressors } = await import('hyparquet-compressors');
  try {
    const file = await parquet.asyncBufferFromFile(name);
    const metadata = await parquet.parquetMetadataAsync(file);
    findings.classNames = classNamesIn(metadata);
    let rowStart = 0;
    for (const group of metadata.row_groups) {
      const rowEnd = rowStart + Number(group.num_rows);
      const records = await parquet.parquetReadObjects({ file, metadata, compressors, rowStart, rowEnd });
      yield records.map((record, index): Row => ({
        source,
        unit: 'row',
        number: rowStart + index + 1,
        values: mapValues(record, withoutBigints),
      }));
      rowStart = rowEnd;
    }
  } catch (error) {
    throw new InputError(
      `${source} is not a whole Parquet file: ${messageOf(error)}. Download or save it again.`,
    );
  }
}
