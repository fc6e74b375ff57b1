import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import { InputError } from '../../common/errors.js';
import { definedOnly, isPlainObject, mapKeys } from '../../common/objects.js';
import { camelCase } from '../../common/spelling.js';
import type { DType } from '../../tensor/dtype.js';
import { GGML_TYPE_NAMES, GGML_TYPES } from './ggml.js';

const OBSERVER_NAMES = ['static_minmax', 'memoryless_minmax', 'minmax', 'memoryless_mse', 'mse'] as const;

/** An enum whose values may be written in any case. */
function word<const Values extends readonly [string, ...string[]]>(
  values: Values,
): z.ZodType<Values[number], Values[number]> {
  return z.preprocess(
    (value) => (typeof value === 'string' ? value.toLowerCase().replace('torch.', '') : value),
    z.enum(values),
  ) as never;
}

/** Takes recipe keys as well as camelCase ones, and null for an absent one. */
function eitherCase<Schema extends z.ZodType>(
  schema: Schema,
  respell: (options: Record<string, unknown>) => unknown = (options) => options,
): z.ZodType<z.output<Schema>, z.input<Schema>> {
  const rename = (value: unknown): unknown =>
    isPlainObject(value)
      ? respell(
          Object.fromEntries(Object.entries(mapKeys(value, camelCase)).filter(([, item]) => item !== null)),
        )
      : value;
  return z.preprocess(rename, schema) as never;
}

/** Checks an observer's options, and fills in their defaults. */
export const observerOptionsSchema = eitherCase(
  setting.keysOnly({
    averagingConstant: setting.fraction.default(0.01),
    maxshrink: setting.fraction.default(0.2),
    patience: setting.count.default(5),
    grid: setting.numeric(z.number().min(1).max(10_000)).default(100),
    norm: setting.positive.default(2.4),
  }),
);

/** `averagingConstant` (0.01); and for the MSE search `maxshrink` (0.2), `patience` (5), `grid` (100) and `norm` (2.4). */
export type ObserverOptions = z.input<typeof observerOptionsSchema>;

const blockStructure = z.preprocess(
  (value) => (typeof value === 'string' ? value.split('x') : value),
  z.tuple([setting.count, setting.count]),
) as z.ZodType<[number, number], readonly [number, number] | string>;

/** The defaults of the search that weighs errors by importance. */
export const IMPORTANCE_SEARCH = { maxshrink: 0.95, grid: 20, norm: 3, patience: 5 };

/** Two of llm-compressor's names are flags here. */
function withFlags(options: Record<string, unknown>): Record<string, unknown> {
  const weighted = {
    observer: 'memoryless_mse',
    byImportance: true,
    observerKwargs: { ...IMPORTANCE_SEARCH, ...(options.observerKwargs ?? {}) },
  };
  return {
    ...options,
    ...(options.strategy === 'attn_head' && { strategy: 'tensor', perHead: true }),
    ...(options.observer === 'imatrix_mse' && weighted),
  };
}

/** Checks `QuantizationOptions`, in camelCase or as recipe keys. */
export const quantizationOptionsSchema = eitherCase(
  setting.keysOnly({
    numBits: setting.numeric(z.number().int().min(2).max(8)).optional(),
    type: word(['int', 'float']).optional(),
    symmetric: setting.flag.optional(),
    /** False gives integer levels from 0, as in uint8. */
    signed: setting.flag.optional(),
    strategy: word(['tensor', 'channel', 'group', 'block', 'token', 'tensor_group']).optional(),
    groupSize: setting.numeric(z.number().int().min(-1)).optional(),
    blockStructure: blockStructure.optional(),
    /** True measures each input anew; `'local'` does, but under a calibrated global scale. */
    dynamic: z.union([setting.flag, z.literal('local')]).optional(),
    /** `'float8_e4m3fn'` rounds scales to FP8, and `'uint8'` to powers of two, as MX formats do. */
    scaleDtype: word(['float8_e4m3fn', 'uint8']).optional(),
    observer: word(OBSERVER_NAMES).optional(),
    observerKwargs: observerOptionsSchema.optional(),
    actorder: z.union([setting.flag, word(['group', 'weight', 'dynamic', 'static'])]).optional(),
    /** The zero points' type follows from the other options, so this changes nothing. */
    zpDtype: word(['int8', 'uint8', 'int32', 'float8_e4m3fn']).optional(),
    /** One scale for each attention head, in the KV cache: a recipe's `strategy: attn_head`. */
    perHead: setting.flag.optional(),
    /** The MSE search weighs a weight's error by its input's mean square: a recipe's `observer: imatrix_mse`. */
    byImportance: setting.flag.optional(),
    /** One of llama.cpp's block formats, which fixes all else. */
    ggmlType: z.enum(GGML_TYPE_NAMES).optional(),
  }),
  withFlags,
);

/** How to quantize one tensor. By default: 8-bit signed integers, symmetric, one static scale. */
export type QuantizationOptions = z.input<typeof quantizationOptionsSchema>;

type Parsed = z.output<typeof quantizationOptionsSchema>;
type Defaulted = 'numBits' | 'type' | 'symmetric' | 'signed' | 'strategy' | 'dynamic' | 'observer';

/** `QuantizationOptions`, checked and with their defaults. */
export type QuantizationArgs = Omit<Parsed, Defaulted> & Required<Pick<Parsed, Defaulted>>;

/** Throws a validation's problem as the user's mistake. */
export function refuse({ message }: { message: string }): never {
  throw new InputError(message);
}

function contradiction({
  type,
  numBits,
  symmetric,
  strategy,
  groupSize,
  blockStructure,
  dynamic,
}: QuantizationArgs): string | undefined {
  const isGrouped = strategy === 'group' || strategy === 'tensor_group';
  if (type === 'float' && numBits !== 4 && numBits !== 8) return `floats have 4 or 8 bits, not ${numBits}.`;
  if (type === 'float' && !symmetric) return 'floats must be symmetric.';
  if (isGrouped && groupSize === undefined) return `the strategy '${strategy}' needs a 'group_size' above 0.`;
  if (!isGrouped && groupSize !== undefined) {
    return `'group_size' needs the strategy 'group', not '${strategy}'.`;
  }
  if (strategy === 'block' && !blockStructure) {
    return "the strategy 'block' needs a 'block_structure', such as [128, 128].";
  }
  if (dynamic === 'local' && strategy !== 'tensor_group') {
    return "dynamic 'local' needs the strategy 'tensor_group'.";
  }
  return undefined;
}

function impliedStrategy(
  groupSize: number | undefined,
  blockStructure: unknown,
): QuantizationArgs['strategy'] {
  if (groupSize === -1) return 'channel';
  if (groupSize) return 'group';
  return blockStructure ? 'block' : 'tensor';
}

/** Checks the options, and fills in what they imply. */
export function resolveArgs(options: QuantizationOptions = {}): QuantizationArgs {
  const { groupSize, ...given } = definedOnly(setting.validate(quantizationOptionsSchema, options, refuse));
  if (given.ggmlType) {
    const { bits, groupSize: size, hasOffsets } = GGML_TYPES[given.ggmlType];
    const fixed = {
      numBits: bits,
      type: 'int',
      strategy: 'group',
      groupSize: size,
      symmetric: !hasOffsets,
      signed: true,
      dynamic: false,
    } as const;
    return { observer: 'static_minmax', ...given, ...fixed };
  }
  const implied = impliedStrategy(groupSize, given.blockStructure);
  const args: QuantizationArgs = {
    numBits: 8,
    type: 'int',
    symmetric: true,
    signed: true,
    strategy: implied,
    dynamic: false,
    observer: 'static_minmax',
    ...(given.strategy === 'tensor_group' ? { scaleDtype: 'float8_e4m3fn' } : {}),
    ...given,
    ...(groupSize !== undefined && groupSize > 0 ? { groupSize } : {}),
  };
  const message = contradiction(args);
  return message ? refuse({ message }) : args;
}

/** The least and greatest level, and a float format's mantissa bits, under the kernels' names for them. */
export interface Levels {
  qmin: number;
  qmax: number;
  mantissa_bits: number;
}

/** FP8 in the E4M3 form. */
export const FP8_LEVELS: Levels = { qmin: -448, qmax: 448, mantissa_bits: 3 };
/** FP4 in the E2M1 form. */
export const FP4_LEVELS: Levels = { qmin: -6, qmax: 6, mantissa_bits: 1 };

/** The levels that these arguments round to. */
export function levelsOf({ type, numBits, signed }: QuantizationArgs): Levels {
  if (type === 'float') return numBits === 8 ? FP8_LEVELS : FP4_LEVELS;
  const qmin = signed ? -(2 ** (numBits - 1)) : 0;
  return { qmin, qmax: qmin + 2 ** numBits - 1, mantissa_bits: 0 };
}

/** The dtype that holds the levels. */
export function zeroPointDtype({ signed }: QuantizationArgs): DType {
  return signed ? 'int8' : 'uint8';
}
