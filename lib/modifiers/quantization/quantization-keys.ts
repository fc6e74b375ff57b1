// QuantizationModifier's key sets, and the scheme that each gives a module.
import { z } from 'zod';
import {
  type QuantizationOptions,
  quantizationOptionsSchema,
  resolveArgs,
} from '../../algorithms/quantization/args.js';
import type { Scheme } from '../../algorithms/quantization/attach.js';
import { CONV_OR_LINEAR } from '../../algorithms/quantization/prepare.js';
import { hintsOf, QATWrapper } from '../../algorithms/quantization/qat-wrapper.js';
import { isPlainObject, keysOf, mapKeys } from '../../common/objects.js';
import { camelCase } from '../../common/spelling.js';
import { hasClass, isMatch, matchTargets } from '../../match/modules.js';
import { WEIGHTED_LAYER } from '../../match/parameters.js';
import type { Module } from '../../nn/module.js';
import * as setting from '../../recipe/settings.js';

const bits = setting.numeric(z.number().int().min(2).max(8));
const nameList = z.array(setting.name);
const freeMap = z.record(z.string(), z.json());

/** SparseML's first form: which submodules, and switches for what in them. */
export const SUBMODULE_KEYS = {
  /** The parts of the model to quantize. @default all */
  submodules: nameList.optional(),
  /** Classes of layer to leave in float. */
  excludeModuleTypes: nameList.optional(),
  /** Further classes of layer to quantize. */
  customQuantizableModuleTypes: nameList.optional(),
  /** Quantizes embedding tables. @default `true` */
  quantizeEmbeddings: setting.flag.optional(),
  /** Quantizes Linear layers' outputs. @default `true`, unless `tensorrt` */
  quantizeLinearActivations: setting.flag.optional(),
  /** Quantizes convolutions' outputs. @default `true`, unless `tensorrt` */
  quantizeConvActivations: setting.flag.optional(),
  /** Quantizes embeddings' outputs. @default `true`, unless `tensorrt` */
  quantizeEmbeddingActivations: setting.flag.optional(),
  /** Bits for each activation. @default `8` */
  activationBits: bits.optional(),
  /** Bits for each weight. @default `8` */
  weightBits: bits.optional(),
  /** Uses 7 bits in place of 8. @default `false` */
  reduceRange: setting.flag.optional(),
  /** Leaves batch norms' outputs in float. @default `true` */
  excludeBatchnorm: setting.flag.optional(),
  /** For activations: `observer`, `averaging_constant`, `reduce_range`, `symmetric` and `strategy`. */
  activationQconfigKwargs: freeMap.optional(),
  /** The same keys, for weights. `strategy: channel` gives each output its own scale. */
  weightQconfigKwargs: freeMap.optional(),
  /** Makes activations symmetric, and leaves outputs in float. @default `false` */
  tensorrt: setting.flag.optional(),
};

/** SparseML's second form: one scheme for every leaf module, with exceptions. */
export const SCHEME_KEYS = {
  /** A preset such as `W8A8`; or SparseML's map of `input_activations`, `weights` and `output_activations`. */
  scheme: z.union([z.string(), freeMap]).optional(),
  /** Other schemes, for layers by name, pattern or class. */
  schemeOverrides: z.record(z.string(), z.union([z.string(), freeMap])).optional(),
  /** Layers to leave as they are. */
  ignore: nameList.optional(),
  /** Makes a name that matches nothing an error. @default `true` */
  strict: setting.flag.optional(),
};

/** The values of `SUBMODULE_KEYS`. */
export type SubmoduleSettings = z.output<z.ZodObject<typeof SUBMODULE_KEYS>>;
/** The values of `SCHEME_KEYS`. */
export type SchemeSettings = z.output<z.ZodObject<typeof SCHEME_KEYS>>;

/** For a QATWrapper, `input` is what its `'asymmetric'` and `'symmetric'` are variants of. */
export type Planner = (names: string[], module: Module) => Scheme | undefined;

/** Checks the setting at `path`, and reports a mistake with its place in the recipe. */
export type Parse = <Output>(schema: z.ZodType<Output>, value: unknown, path: string[]) => Output;

const EMBEDDING = /^Embedding$/;
const NEVER_QUANTIZED = /^(Identity|Flatten|Dropout|Sequential|ModuleList|ModuleDict|Loss)$/;

/** True for a module that is quantized through a QATWrapper. */
export function isWrapped(module: Module): boolean {
  return module instanceof QATWrapper || hintsOf(module).wrapQat === true;
}

/** A name covers all below it, as in SparseML, but only by whole dotted parts. */
export function covers(target: string, names: string[], module: Module): boolean {
  return names.some((name) => name.startsWith(`${target}.`) || isMatch(name, module, target));
}

/** torch.ao's observer arguments, as far as they mean something here. */
const observerKwargsSchema = setting.keysOnly({
  averaging_constant: setting.fraction.optional(),
  reduce_range: setting.flag.optional(),
  symmetric: setting.flag.optional(),
  strategy: z.enum(['tensor', 'channel']).optional(),
  observer: z.string().optional(),
});

function withObserverKwargs(
  options: QuantizationOptions,
  kwargs: z.output<typeof observerKwargsSchema>,
): QuantizationOptions {
  const { averaging_constant: averagingConstant, reduce_range: reduceRange, ...same } = kwargs;
  return {
    ...options,
    ...(averagingConstant === undefined ? {} : { observer: 'minmax', observerKwargs: { averagingConstant } }),
    ...(reduceRange && (options.numBits ?? 8) === 8 ? { numBits: 7 } : {}),
    ...(same as QuantizationOptions),
  };
}

/** The planner for `SUBMODULE_KEYS`. */
export function submodulePlanner(
  settings: SubmoduleSettings,
  activationDefaults: QuantizationOptions,
  parse: Parse,
): Planner {
  const {
    submodules,
    tensorrt = false,
    reduceRange: reduce_range,
    quantizeEmbeddings = true,
    excludeBatchnorm = true,
  } = settings;
  const tuned = (
    options: QuantizationOptions,
    key: 'activationQconfigKwargs' | 'weightQconfigKwargs',
  ): QuantizationOptions =>
    resolveArgs(
      withObserverKwargs(options, {
        reduce_range,
        ...parse(observerKwargsSchema, settings[key] ?? {}, [key]),
      }),
    );
  const activation = tuned(
    {
      ...activationDefaults,
      numBits: settings.activationBits,
      ...(tensorrt ? { symmetric: true, signed: true } : {}),
    },
    'activationQconfigKwargs',
  );
  const weight = tuned({ numBits: settings.weightBits }, 'weightQconfigKwargs');
  const outputIf = (wanted: boolean | undefined): QuantizationOptions | undefined =>
    (wanted ?? !tensorrt) ? activation : undefined;

  return (names, module) => {
    const isAmong = (types: string[] = []): boolean =>
      module.classNames().some((type) => types.includes(type));
    if (submodules?.length && !submodules.some((target) => covers(target, names, module))) return undefined;
    if (isAmong(settings.excludeModuleTypes)) return undefined;
    if (isWrapped(module)) return { input: activation };
    if (hasClass(module, CONV_OR_LINEAR)) {
      return {
        input: activation,
        weight,
        output: outputIf(
          isAmong(['Linear']) ? settings.quantizeLinearActivations : settings.quantizeConvActivations,
        ),
      };
    }
    if (hasClass(module, EMBEDDING)) {
      return quantizeEmbeddings
        ? {
            weight: { ...weight, symmetric: tensorrt },
            output: outputIf(settings.quantizeEmbeddingActivations),
          }
        : undefined;
    }
    if (isAmong(settings.customQuantizableModuleTypes)) {
      return { input: activation, weight, output: activation };
    }
    const isNorm =
      isAmong(['LayerNorm', 'GroupNorm']) || (!excludeBatchnorm && hasClass(module, /^BatchNorm/));
    return isNorm ? { output: outputIf(undefined) } : undefined;
  };
}

const orNone = z.preprocess((value) => (value === 'null' ? null : value), freeMap.nullable().optional());
const schemeSchema = z.preprocess(
  (value) => (isPlainObject(value) ? mapKeys(value, camelCase) : value),
  setting.keysOnly({
    inputActivations: orNone,
    weights: orNone,
    outputActivations: orNone,
    targetHardware: z.string().nullish(),
  }),
);
const NAMED_SCHEMES = {
  default: {},
  deepsparse: {},
  tensorrt: { input_activations: { symmetric: true, signed: true } },
};

function readScheme(
  given: SchemeSettings['scheme'],
  path: string[],
  activationDefaults: QuantizationOptions,
  parse: Parse,
): Scheme {
  const names = keysOf(NAMED_SCHEMES);
  const scheme = parse(
    schemeSchema,
    typeof given === 'string' ? NAMED_SCHEMES[parse(z.enum(names), given, path)] : (given ?? {}),
    path,
  );
  const read = (
    key: string,
    written: Record<string, unknown> | null,
    defaults: QuantizationOptions,
  ): QuantizationOptions | undefined => {
    if (written === null) return undefined;
    const { kwargs = {}, ...rest } = written;
    const options = { ...defaults, ...parse(quantizationOptionsSchema, rest, [...path, key]) };
    if (options.type === 'float') Object.assign(options, { symmetric: true, signed: true });
    return resolveArgs(
      withObserverKwargs(options, parse(observerKwargsSchema, kwargs, [...path, key, 'kwargs'])),
    );
  };
  const { inputActivations = {}, weights = { symmetric: true }, outputActivations = null } = scheme;
  return {
    input: read('input_activations', inputActivations, activationDefaults),
    weight: read('weights', weights, { symmetric: false }),
    output: read('output_activations', outputActivations, activationDefaults),
  };
}

/** The planner for `SCHEME_KEYS`. */
export function schemePlanner(
  settings: SchemeSettings,
  activationDefaults: QuantizationOptions,
  parse: Parse,
): Planner {
  const base = readScheme(settings.scheme, ['scheme'], activationDefaults, parse);
  const overrides = new Map(
    Object.entries(settings.schemeOverrides ?? {}).map(([target, scheme]) => [
      target,
      scheme === 'default'
        ? base
        : readScheme(scheme, ['schemeOverrides', target], activationDefaults, parse),
    ]),
  );
  const targets = [...overrides.keys()];

  return (names, module) => {
    if (settings.ignore?.some((target) => covers(target, names, module))) return undefined;
    // The longest name wins, then a pattern, then a class.
    const [byName] = targets
      .filter((target) => names.some((name) => `${name}.`.startsWith(`${target}.`)))
      .sort((a, b) => b.length - a.length);
    const target = byName ?? matchTargets(names[0], module, targets).at(0);
    const scheme = overrides.get(target) ?? base;
    const isLeaf = module.children().every((child) => child.isInternal) && !hasClass(module, NEVER_QUANTIZED);
    if (!isLeaf && !isWrapped(module) && !module.classNames().includes(target)) return undefined;
    return {
      input: hasClass(module, EMBEDDING) ? undefined : scheme.input,
      weight: hasClass(module, WEIGHTED_LAYER) ? scheme.weight : undefined,
      output: scheme.output,
    };
  };
}
