// The inputs that a file says its model takes.
import { describeValue, InputError, printable } from '../../common/errors.js';
import { checkOptions, isPlainObject } from '../../common/objects.js';
import type { DynamicAxes } from '../../graph/capture.js';
import { ones, rand, randint } from '../../tensor/create.js';
import { type DType, isFloat } from '../../tensor/dtype.js';
import { Tensor } from '../../tensor/tensor.js';

/** An axis that may vary. `usual` is the length that the file was made with. */
export interface OpenAxis {
  name: string;
  usual?: number;
}

/** One input. What its file does not say is absent. */
export interface InputSpec {
  name: string;
  dtype?: DType;
  dims?: (number | OpenAxis)[];
  /** The rows of the table that it is looked up in. */
  idCount?: number;
}

const USUAL_TOKENS = 16;
const USUAL_SIDE = 224;

function describe({ name, dtype, dims }: InputSpec): string {
  const shape = dims ? ` [${dims.map((dim) => (typeof dim === 'number' ? dim : dim.name)).join(', ')}]` : '';
  return printable(`${name}: ${dtype ?? 'any'}${shape}`);
}

/** Any batch size passes here. Floats of another width are converted, and so are whole numbers. */
function checked(spec: InputSpec, given: unknown, refuse: (problem: string) => never): unknown {
  const { name, dtype, dims } = spec;
  if (dtype === undefined && given !== undefined) return given;
  if (!(given instanceof Tensor)) return refuse(`'${name}' is ${describeValue(given)}`);
  const fits = (dim: number | OpenAxis, axis: number): boolean =>
    axis === 0 || typeof dim !== 'number' || dim === given.shape[axis];
  const hasShape = !dims || (dims.length === given.ndim && dims.every(fits));
  if (!hasShape || isFloat(given.dtype) !== isFloat(dtype ?? given.dtype)) {
    return refuse(`'${name}' is a ${String(given)}`);
  }
  return given.dtype === dtype ? given : given.to({ dtype });
}

/** The arguments of `forward`, which are in order or one object by name, as a checked list. */
export function inputsInOrder(specs: readonly InputSpec[], args: unknown[]): unknown[] {
  const refuse = (problem: string): never => {
    throw new InputError(`The model takes (${specs.map(describe).join(', ')}), but ${problem}.`);
  };
  const [named] = args;
  if (args.length === 1 && isPlainObject(named)) {
    checkOptions(
      'The model',
      named,
      specs.map(({ name }) => name),
    );
    return specs.map((spec) => checked(spec, named[spec.name], refuse));
  }
  if (args.length > specs.length) refuse(`got ${args.length} inputs`);
  return specs.map((spec, index) => checked(spec, args[index], refuse));
}

/** Random inputs; or none, if the file does not give their ranks. */
export function sampleOf(
  specs: readonly InputSpec[],
  batchSize: number,
  length?: number,
  side?: number,
): Tensor[] | undefined {
  const inputs = specs.map(({ dtype, dims, idCount }) => {
    if (!dtype || !dims) return undefined;
    const open = ({ usual }: OpenAxis): number =>
      dims.length > 2 && isFloat(dtype) ? (side ?? usual ?? USUAL_SIDE) : (length ?? usual ?? USUAL_TOKENS);
    const shape = dims.map((dim, axis) => {
      if (typeof dim === 'number') return dim;
      return axis === 0 ? batchSize : open(dim);
    });
    if (isFloat(dtype)) return rand(shape, { dtype });
    // Ones will do for a mask.
    return idCount ? randint(0, idCount, shape, { dtype }) : ones(shape, { dtype });
  });
  return inputs.every((input) => input !== undefined) ? inputs : undefined;
}

/** The batch, and the axes that the file leaves open. Those that are alike in these inputs vary together. */
export function openAxesOf(specs: readonly InputSpec[], inputs: readonly Tensor[]): DynamicAxes {
  const names = new Map<string, string>();
  return inputs.map(({ shape }, index) => {
    const open = shape.flatMap((size, axis) => {
      const dim = specs[index].dims?.[axis];
      if (axis === 0 && size === inputs[0].shape[0]) {
        return [[0, typeof specs[0].dims?.[0] === 'object' ? specs[0].dims[0].name : 'batch']];
      }
      if (typeof dim !== 'object') return [];
      const kind = `${axis} ${size}`;
      const isTaken = [...names.values()].includes(dim.name);
      if (!names.has(kind)) names.set(kind, isTaken ? `${dim.name}_${names.size}` : dim.name);
      return [[axis, names.get(kind)]];
    });
    return Object.fromEntries(open) as Record<number, string>;
  });
}

/** `[channels, height, width]`, where a model takes one batch of images of that size. */
export function imageShapeOf(specs: readonly InputSpec[]): number[] | undefined {
  const [, ...sizes] = specs.length === 1 && specs[0].dtype === 'float32' ? (specs[0].dims ?? []) : [];
  return sizes.length === 3 && sizes.every((size) => typeof size === 'number') ? sizes : undefined;
}
