// What is added to each token by its position, as a table.
import type { Value } from '../../graph/graph.js';
import { full } from '../../tensor/create.js';
import type { Tensor } from '../../tensor/tensor.js';
import { NoRuntimeStepError } from '../refusal.js';
import { areAlike } from './probes.js';
import { lookupIn, type Trace } from './trace.js';

/** A table of positions. */
interface Positions {
  /** The layer's, if it is one's whole weight. */
  name?: string;
  weight: Tensor;
  /** Set where only real tokens are numbered, from just after this padding id. */
  positionsAfter?: number;
}

/** The model's own table, if it is read from its first row, or from after a row for padding. */
function ownTableOf(trace: Trace, added: Value): Positions | undefined {
  const node = trace.editor.producerOf(added);
  const lookup = lookupIn(node);
  if (!node || !lookup) return undefined;
  const rows = trace.run(lookup.index).flatten().tolist() as number[];
  const [first] = rows;
  if (!rows.every((row, position) => row === first + position)) return undefined;
  const table = { name: node.scope, weight: trace.run(lookup.table).to('float32') };
  if (first === 0) return table;
  const padding = full([1, rows.length], first - 1, { dtype: 'int64' });
  const skipsPadding = trace.runWithIds(lookup.index, padding).lt(first).all().item();
  return skipsPadding ? { ...table, positionsAfter: first - 1 } : { weight: table.weight.slice(0, first) };
}

/** For a value that has a row for each token, and follows from the text's length alone. */
export function positionsIn(trace: Trace, added: Value, maxTokens: number): Positions {
  const own = ownTableOf(trace, added);
  if (own) return own;
  const rowsFor = (length: number): Tensor => trace.run(added, length).reshape(length, -1).to('float32');
  const weight = rowsFor(maxTokens);
  const [length] = trace.lengths;
  if (areAlike(weight.narrow(0, 0, length), rowsFor(length))) return { weight };
  throw new NoRuntimeStepError("what it adds to a token depends on the text's length");
}
