// Every operator that an ONNX file may call, beside those that are rewritten and those that branch.
import { ATTENTION_OPERATORS } from './attention.js';
import { ELEMENTWISE_OPERATORS } from './elementwise.js';
import { PICKING_OPERATORS } from './indexing.js';
import type { Operators } from './operator.js';
import { PRODUCT_OPERATORS } from './products.js';
import { QUANTIZED_OPERATORS } from './quantized.js';
import { RECURRING_OPERATORS } from './recurrent.js';
import { REDUCING_OPERATORS } from './reductions.js';
import { RESIZING_OPERATORS } from './resize.js';
import { RESHAPING_OPERATORS } from './shapes.js';
import { WINDOW_OPERATORS } from './windows.js';

/** By ONNX's names. A few, such as `Scale`, are the rewrites' own. */
export const OPERATORS: Operators = {
  ...ELEMENTWISE_OPERATORS,
  ...RESHAPING_OPERATORS,
  ...PICKING_OPERATORS,
  ...REDUCING_OPERATORS,
  ...WINDOW_OPERATORS,
  ...RESIZING_OPERATORS,
  ...PRODUCT_OPERATORS,
  ...ATTENTION_OPERATORS,
  ...RECURRING_OPERATORS,
  ...QUANTIZED_OPERATORS,
};
