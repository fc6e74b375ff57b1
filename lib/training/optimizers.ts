import { InputError } from '../common/errors.js';
import { type Json, mapKeys } from '../common/objects.js';
import { camelCase, suggest } from '../common/spelling.js';
import * as optim from '../optim/index.js';
import type { Tensor } from '../tensor/tensor.js';

type Create = (params: Tensor[], options: object) => optim.Optimizer;

/** With defaults that train a small image classifier well, where the classes have PyTorch's. */
const OPTIMIZERS = new Map<string, Create>([
  ['adamw', (params, options) => new optim.AdamW(params, options)],
  ['adam', (params, options) => new optim.Adam(params, options)],
  ['sgd', (params, options) => new optim.SGD(params, { lr: 0.1, ...options })],
  ['rmsprop', (params, options) => new optim.RMSprop(params, { lr: 0.001, ...options })],
  ['grda', (params, options) => new optim.GRDA(params, { lr: 0.1, c: 0.005, mu: 0.55, ...options })],
]);

/** What `--opt` takes. */
export const OPTIMIZER_NAMES: string[] = [...OPTIMIZERS.keys()];

/** The optimizer of this name. Its options may be in snake_case. */
export function createOptimizer(
  name: string,
  params: Tensor[],
  options: Readonly<Record<string, Json>>,
): optim.Optimizer {
  const create = OPTIMIZERS.get(name.toLowerCase());
  if (!create) throw new InputError(`There is no optimizer '${name}'.${suggest(name, OPTIMIZER_NAMES)}`);
  return create(params, mapKeys(options, camelCase));
}
