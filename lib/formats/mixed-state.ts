// Optimizer and recipe state is JSON with tensors in it. It is stored as JSON beside a safetensors file.
import { InputError } from '../common/errors.js';
import { isPlainObject, mapValues } from '../common/objects.js';
import { Tensor } from '../tensor/tensor.js';
import type { StoredTensors } from './safetensors.js';

const REFERENCE = '$tensor';

/** Takes the tensors out, and leaves references to them. */
export function extractTensors(state: unknown): { json: unknown; tensors: Record<string, Tensor> } {
  const tensors: Record<string, Tensor> = {};
  const visit = (value: unknown, path: string): unknown => {
    if (value instanceof Tensor) {
      tensors[path] = value;
      return { [REFERENCE]: path };
    }
    if (Array.isArray(value)) return value.map((item, index) => visit(item, `${path}/${index}`));
    return isPlainObject(value) ? mapValues(value, (item, key) => visit(item, `${path}/${key}`)) : value;
  };
  return { json: visit(state, 'state'), tensors };
}

/** The inverse of `extractTensors`. */
export function insertTensors(json: unknown, tensors: StoredTensors): unknown {
  if (Array.isArray(json)) return json.map((item) => insertTensors(item, tensors));
  if (!isPlainObject(json)) return json;
  const name = json[REFERENCE];
  if (typeof name !== 'string') return mapValues(json, (item) => insertTensors(item, tensors));
  const stored = tensors.get(name);
  if (!stored) {
    throw new InputError(
      `The checkpoint's training state lacks '${name}'. Resume from an earlier checkpoint.`,
    );
  }
  return stored.read();
}
