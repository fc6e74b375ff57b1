import { InputError } from '../common/errors.js';
import { isPlainObject } from '../common/objects.js';
import { Tensor } from '../tensor/tensor.js';
import { copyHooks, hasOwnForward } from './hooks.js';
import { Buffer, Parameter } from './parameter.js';

function copyTensor(source: Tensor): Tensor {
  const data = source.detach().clone();
  if (source instanceof Parameter) return new Parameter(data, { requiresGrad: source.requiresGrad });
  return source instanceof Buffer ? new Buffer(data, { persistent: source.persistent }) : data.keep();
}

/** Copies modules, tensors, arrays, maps and plain objects. What was shared stays shared. */
export function deepCopy<Value>(root: Value, isModule: (value: object) => boolean): Value {
  const copies = new Map<object, unknown>();
  const remember = <Copy>(source: object, made: Copy): Copy => {
    copies.set(source, made);
    return made;
  };

  const copy = (value: unknown): unknown => {
    if (typeof value !== 'object' || value === null) return value;
    if (copies.has(value)) return copies.get(value);
    if (value instanceof Tensor) return remember(value, copyTensor(value));
    if (Array.isArray(value)) return remember(value, value.map(copy));
    if (value instanceof Map) {
      return remember(value, new Map([...value].map(([key, item]) => [key, copy(item)])));
    }
    if (!isModule(value) && !isPlainObject(value)) return value;
    if (isModule(value) && hasOwnForward(value)) {
      throw new InputError(
        `Cannot copy a ${value.constructor.name}: its forward is a property, bound to the original. Make it a method.`,
      );
    }
    const made = remember<Record<string, unknown>>(value, {});
    Reflect.setPrototypeOf(made, Reflect.getPrototypeOf(value));
    for (const [key, item] of Object.entries(value)) made[key] = copy(item);
    copyHooks(value, made);
    return made;
  };
  return copy(root) as Value;
}
