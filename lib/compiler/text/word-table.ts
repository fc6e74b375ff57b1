// A table of words as the runtime's lookups.
import { codesIn } from '../../algorithms/quantization/coded-table.js';
import { commonWordBits } from '../../algorithms/quantization/dynamic.js';
import { packFourBitRows, quantizeRows } from '../../algorithms/quantization/rows.js';
import { warn } from '../../common/errors.js';
import { range } from '../../common/numbers.js';
import type { Step } from '../../runtime/format/steps.js';
import { tensor } from '../../tensor/create.js';
import type { Tensor } from '../../tensor/tensor.js';

/** The tensors of one lookup. */
export type StoredRows = Pick<Step<Tensor>, 'weight' | 'scales' | 'mask' | 'codebook' | 'encoding'>;

/** A bit for each row, the lowest first. */
function maskOf(rows: readonly number[], count: number): Tensor {
  const bits = new Uint8Array(Math.ceil(count / 8));
  for (const row of rows) bits[row >> 3] |= 1 << (row & 7);
  return tensor(bits);
}

/** The lookups whose sum is a table of fewer than eight bits: one; or one of codes, and one of the common words. */
export function packedTableOf(table: Tensor, bits: number): StoredRows[] {
  if (bits === 4) return [packFourBitRows(table)];
  const found = codesIn(table, bits);
  if (!found) {
    warn(
      'the table of words has changed since it was coded, so it is stored at four bits. Compress the model to code it again.',
    );
    return [packFourBitRows(table)];
  }
  const { weight: codebook, scales } = quantizeRows(found.codebook);
  const coded: StoredRows = { weight: found.codes, encoding: 'codes', codebook, scales };
  const ids = range(table.size(0));
  const common = ids.filter((id) => !found.isCoded[id]);
  if (common.length === 0) return [coded];
  const rows = table.indexSelect(0, tensor(common, { dtype: 'int64', device: table.device }));
  const rare = ids.filter((id) => found.isCoded[id]);
  return [
    { ...coded, mask: maskOf(rare, ids.length) },
    {
      ...(commonWordBits(table) === 4 ? packFourBitRows(rows) : quantizeRows(rows)),
      mask: maskOf(common, ids.length),
    },
  ];
}
