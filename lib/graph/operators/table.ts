// The one operator table. Its sections are the files beside this one.
import { ACTIVATION_OPERATORS } from './activations.js';
import { ARITHMETIC_OPERATORS } from './arithmetic.js';
import { INDEXING_OPERATORS } from './indexing.js';
import { LAYER_OPERATORS } from './layers.js';
import { POOLING_OPERATORS } from './pooling.js';
import { QUANTIZATION_OPERATORS } from './quantization.js';
import { RECURRENT_OPERATORS } from './recurrent.js';
import { REDUCTION_OPERATORS } from './reductions.js';
import { SHAPE_OPERATORS } from './shapes.js';
import type { OperatorTraits } from './traits.js';

const SECTIONS = [
  ACTIVATION_OPERATORS,
  ARITHMETIC_OPERATORS,
  REDUCTION_OPERATORS,
  SHAPE_OPERATORS,
  INDEXING_OPERATORS,
  LAYER_OPERATORS,
  POOLING_OPERATORS,
  RECURRENT_OPERATORS,
  QUANTIZATION_OPERATORS,
];

const TABLE = new Map<string, OperatorTraits>();
for (const [kinds, traits] of SECTIONS.flatMap((section) => Object.entries(section))) {
  for (const kind of kinds.split(' ')) {
    if (TABLE.has(kind)) throw new Error(`The operator table has two entries for ${kind}.`);
    TABLE.set(kind, traits);
  }
}

const UNKNOWN: OperatorTraits = {};

/** What is known of an operator, by its name without namespace, overload or final `_`. */
export function traitsOf(kind: string): OperatorTraits {
  return TABLE.get(kind) ?? UNKNOWN;
}
