// llm-compressor's keys for saying what to quantize, and how.
import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import {
  type QuantizationOptions,
  quantizationOptionsSchema,
  resolveArgs,
} from '../../algorithms/quantization/args.js';
import { attachQuantizers, createQuantizers, type Scheme } from '../../algorithms/quantization/attach.js';
import { InputError, warn } from '../../common/errors.js';
import { isPlainObject, mapKeys, toList } from '../../common/objects.js';
import { camelCase, suggest } from '../../common/spelling.js';
import { hasClass, isMatch, matchTargets } from '../../match/modules.js';
import { WEIGHTED_LAYER } from '../../match/parameters.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import { type Preset, PRESETS } from './presets.js';
import type { Parse } from './quantization-keys.js';

const freeMap = z.record(z.string(), z.json());

/** llm-compressor's form: groups of targets, each with a scheme. */
export const GROUP_KEYS = {
  /** The layers that a preset `scheme` is for. @default `Linear` */
  targets: setting.names.optional(),
  /** Named groups, each with `targets`, and arguments for `weights`, `input_activations` and `output_activations`. */
  configGroups: z.record(z.string(), z.union([freeMap, z.array(setting.name)])).optional(),
  /** Arguments for a language model's cached keys and values. */
  kvCacheScheme: freeMap.optional(),
  /** A preset such as `W4A16` or `Q4_0`, or a map from presets to layers. */
  scheme: z.union([z.string(), freeMap]).optional(),
  /** Layers to leave as they are. */
  ignore: setting.names.optional(),
  /** How every group's weights get their range. @default each group's own */
  weightObserver: z.string().optional(),
  /** How every group's inputs get their range. @default each group's own */
  inputObserver: z.string().optional(),
  /** How every group's outputs get their range. @default each group's own */
  outputObserver: z.string().optional(),
  /** The three observers as one map, under `weights`, `input` and `output`. */
  observer: setting
    .keysOnly({ weights: z.string().optional(), input: z.string().optional(), output: z.string().optional() })
    .optional(),
  /** Has no effect. */
  bypassDivisibilityChecks: setting.flag.optional(),
};

/** llm-compressor's keys for how it runs. They change no result, and here one block is all that is ever held. */
export const RUNNING_KEYS = {
  /** Has no effect. */
  requiresCalibrationData: setting.flag.optional(),
  /** Has no effect. */
  sequentialTargets: setting.names.optional(),
};

/** The values of `GROUP_KEYS`. */
export type GroupSettings = z.output<z.ZodObject<typeof GROUP_KEYS>>;

const args = quantizationOptionsSchema.nullish();
const groupSchema = z.preprocess(
  (value) => (isPlainObject(value) ? mapKeys(value, camelCase) : value),
  setting.keysOnly({
    targets: setting.names.optional(),
    weights: args,
    inputActivations: args,
    outputActivations: args,
    format: z.string().nullish(),
  }),
);

const isPreset = (name: string): boolean => /^(W\dA|INT8|(NV|MX)?FP\d|Q\d_|UNQUANTIZED)/i.test(name);

/** True if the settings are in llm-compressor's form, not in one of SparseML's. */
export function usesConfigGroups({ targets, configGroups, kvCacheScheme, scheme }: GroupSettings): boolean {
  const presets = typeof scheme === 'string' ? [scheme] : Object.keys(scheme ?? {});
  return (
    [targets, configGroups, kvCacheScheme].some((given) => given !== undefined) || presets.some(isPreset)
  );
}

interface Group {
  targets: readonly string[];
  scheme: Scheme;
  /** How the recipe wants it stored. */
  format?: string;
}

/** A router is a Linear here, but not in the libraries that will load the result. */
const takesScheme = (module: Module): boolean =>
  hasClass(module, WEIGHTED_LAYER) && !abilitiesOf(module).isRouter;

/** Says which scheme each module gets. */
export class ConfigGroups {
  readonly groups: readonly Group[];
  private readonly kvCache: QuantizationOptions | undefined;
  private readonly ignore: readonly string[];

  constructor(
    { targets = 'Linear', configGroups, kvCacheScheme, scheme, ignore = [], ...observers }: GroupSettings,
    parse: Parse,
  ) {
    if (scheme !== undefined && configGroups) {
      throw new InputError("give either 'scheme' or 'config_groups', not both.");
    }
    const given =
      typeof scheme === 'string' ? { [scheme]: [...toList(targets)] } : (scheme ?? configGroups ?? {});
    this.groups = Object.entries(given).map(([name, group]) => {
      const path = scheme === undefined ? ['configGroups', name] : ['scheme'];
      const preset = (): Preset => PRESETS[parse(z.enum(Object.keys(PRESETS)), name.toUpperCase(), path)];
      const read = parse(groupSchema, Array.isArray(group) ? { ...preset(), targets: group } : group, path);
      const observedBy = (
        options: QuantizationOptions | null | undefined,
        observer: string | undefined,
        key: string,
      ): QuantizationOptions | undefined =>
        options
          ? resolveArgs(
              observer ? parse(quantizationOptionsSchema, { ...options, observer }, [key]) : options,
            )
          : undefined;
      const input = observedBy(
        read.inputActivations,
        observers.inputObserver ?? observers.observer?.input,
        'inputObserver',
      );
      const weight = observedBy(
        read.weights,
        observers.weightObserver ?? observers.observer?.weights,
        'weightObserver',
      );
      const output = observedBy(
        read.outputActivations,
        observers.outputObserver ?? observers.observer?.output,
        'outputObserver',
      );
      if ([input, weight, output].some((options) => options?.perHead)) {
        throw new InputError("the strategy 'attn_head' is for 'kv_cache_scheme' only.");
      }
      if (input?.byImportance || output?.byImportance) {
        throw new InputError("the observer 'imatrix_mse' is for weights only.");
      }
      return {
        targets: toList(read.targets ?? targets),
        scheme: { input, weight, output },
        format: read.format ?? undefined,
      };
    });
    this.kvCache =
      kvCacheScheme && resolveArgs(parse(quantizationOptionsSchema, kvCacheScheme, ['kvCacheScheme']));
    this.ignore = toList(ignore);
  }

  get isEmpty(): boolean {
    return this.groups.length === 0 && !this.kvCache;
  }

  /** True if some activation has a scale to calibrate, or some weight's depends on its inputs. */
  get needsData(): boolean {
    const activations = [this.kvCache, ...this.groups.flatMap(({ scheme }) => [scheme.input, scheme.output])];
    const weighsInputs = this.groups.some(({ scheme }) => scheme.weight?.byImportance);
    return weighsInputs || activations.some((options) => options && options.dynamic !== true);
  }

  schemeOf(name: string, module: Module): Scheme | undefined {
    if (hasClass(module, /^CacheTap$/)) return this.kvCache && { input: this.kvCache };
    if (isMatch(name, module, this.ignore) || !takesScheme(module)) return undefined;
    const [target] = matchTargets(
      name,
      module,
      this.groups.flatMap((group) => group.targets),
    );
    const scheme = this.groups.find((group) => group.targets.includes(target))?.scheme;
    return scheme && hasClass(module, /^Embedding$/) ? { weight: scheme.weight } : scheme;
  }

  /** Raises what attaching and compressing would, with no weight in memory. */
  check(model: Module): void {
    const named = model.namedModules();
    const matchesNothing = (target: string): boolean =>
      !named.some(([name, module]) => takesScheme(module) && isMatch(name, module, target));
    for (const { targets } of this.groups) {
      const missing = targets.filter(matchesNothing);
      const message = `the target '${missing[0]}' matches no layer of the model.`;
      if (missing.length === targets.length) {
        throw new InputError(
          message +
            suggest(missing[0], new Set(named.flatMap(([name, module]) => [module.classNames()[0], name]))),
        );
      }
      if (missing.length > 0) warn(message);
    }
    if (this.kvCache && !named.some(([, module]) => hasClass(module, /^CacheTap$/))) {
      throw new InputError("'kv_cache_scheme' needs a language model with a KV cache.");
    }
    for (const [name, module] of named) createQuantizers(name, module, this.schemeOf(name, module) ?? {});
  }

  attach(model: Module): void {
    for (const [name, module] of model.namedModules()) {
      attachQuantizers(module, createQuantizers(name, module, this.schemeOf(name, module) ?? {}));
    }
  }
}
