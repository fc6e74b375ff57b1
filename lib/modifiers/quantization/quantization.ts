import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import type { Block } from '../../algorithms/calibration/block.js';
import { observeByImportance } from '../../algorithms/calibration/scales.js';
import type { QuantizationOptions } from '../../algorithms/quantization/args.js';
import { createQuantizers, quantizeModule } from '../../algorithms/quantization/attach.js';
import { FakeQuantize } from '../../algorithms/quantization/fake-quantize.js';
import { followersOf } from '../../algorithms/quantization/folding.js';
import { addFusion, findFusions, fusionOf } from '../../algorithms/quantization/fusion.js';
import { calibrate, wrapInPlace } from '../../algorithms/quantization/prepare.js';
import { listSome, printable, warn } from '../../common/errors.js';
import { type Json, mapKeys } from '../../common/objects.js';
import { camelCase, snakeCase, suggest } from '../../common/spelling.js';
import { stepAtOrAfter } from '../../common/timetable.js';
import { namesOf } from '../../match/parameters.js';
import type { Inputs } from '../../nn/inputs.js';
import type { Module } from '../../nn/module.js';
import { BatchNorm } from '../../nn/normalization.js';
import type { ModifierContext } from '../../schedule/context.js';
import { Modifier } from '../../schedule/modifier.js';
import { ConfigGroups, GROUP_KEYS, RUNNING_KEYS, usesConfigGroups } from './config-groups.js';
import {
  covers,
  isWrapped,
  type Planner,
  SCHEME_KEYS,
  schemePlanner,
  SUBMODULE_KEYS,
  submodulePlanner,
} from './quantization-keys.js';
import { planEveryWeight, type Planned } from './quantization-plan.js';

const BUILT_IN_FUSERS = ['conv_bn_relus', 'none', 'no_fuse'];

const fuseKwargsSchema = setting.keysOnly({
  inplace: setting.flag.optional(),
  overrideBnSubclassesForward: z.union([setting.flag, z.literal('override-only')]).optional(),
});

function ownQuantizers(module: Module): FakeQuantize[] {
  return module.children().filter((child) => child instanceof FakeQuantize);
}

/** `count` batches, starting over where the data can; or all of them. */
function* takeBatches(data: Iterable<Inputs>, count: number = Infinity): Iterable<Inputs> {
  let taken = 0;
  do {
    const before = taken;
    for (const batch of data) {
      yield batch;
      taken++;
      if (taken >= count) return;
    }
    if (taken === before) return;
  } while (count < Infinity);
}

/** Makes the model quantization-aware from its start. Applied in one shot, it is post-training quantization. */
export class QuantizationModifier extends Modifier.with({
  /** From this epoch on, ranges stay as they are. @default never */
  disableQuantizationObserverEpoch: setting.epoch.optional(),
  /** From this epoch on, batch norms learn no statistics. @default never */
  freezeBnStatsEpoch: setting.epoch.optional(),
  /** Batches of calibration data to use. @default all that are given; in the Trainer, 1 */
  numCalibrationSteps: setting.numeric(z.number().int().min(0)).optional(),
  /** `no_fuse`, or a method of the model that fuses its layers. @default `conv_bn_relus` */
  modelFuseFnName: z.string().optional(),
  /** That function's options. */
  modelFuseFnKwargs: z.record(z.string(), z.json()).optional(),
  ...SUBMODULE_KEYS,
  ...GROUP_KEYS,
  ...RUNNING_KEYS,
  ...SCHEME_KEYS,
}) {
  // Declared only, because check() sets it before fields are created.
  declare private groups: ConfigGroups | undefined;
  private observersDisabled = false;
  private statisticsFrozen = false;

  private givenOf(keys: object): string | undefined {
    return Object.keys(keys).find((key) => Reflect.get(this, key) !== undefined);
  }

  /** Training follows activations with a moving average; calibration alone takes their extremes. */
  private planner(trains: boolean): Planner {
    const { groups } = this;
    if (groups) return ([name], module) => groups.schemeOf(name, module);
    const activation: QuantizationOptions = {
      signed: false,
      symmetric: false,
      observer: trains ? 'minmax' : 'static_minmax',
    };
    const plan = this.givenOf(SCHEME_KEYS) ? schemePlanner : submodulePlanner;
    return this.blaming([], () => plan(this, activation, this.parser()));
  }

  private plan(model: Module, trains: boolean = true): Planned[] {
    const planner = this.planner(trains);
    if (!this.groups) return planEveryWeight(model, planner).planned;
    return model.namedModules().flatMap(([name, module]) => {
      const scheme = planner(namesOf(model, name), module);
      return scheme ? [{ name, module, scheme, attached: () => module }] : [];
    });
  }

  override touches(model: Module): string[] {
    return this.plan(model).flatMap(({ name, scheme }) => (Object.values(scheme).some(Boolean) ? name : []));
  }

  protected override check(): void {
    this.groups = usesConfigGroups(this)
      ? this.blaming([], () => new ConfigGroups(this, this.parser()))
      : undefined;
    const first = this.givenOf(SUBMODULE_KEYS);
    const second = this.givenOf({ ...SCHEME_KEYS, ...GROUP_KEYS });
    if (this.groups?.isEmpty) {
      this.fail([], "say how to quantize with 'scheme', such as W8A8, or with 'config_groups'.");
    }
    if (first && second) {
      this.fail(
        [second],
        `'${snakeCase(first)}' and '${snakeCase(second)}' belong to different key sets. Use one set only.`,
      );
    }
    for (const key of ['disableQuantizationObserverEpoch', 'freezeBnStatsEpoch'] as const) {
      const epoch = this[key] ?? -1;
      if (epoch >= 0 && epoch < this.startEpoch) {
        this.fail([key], `'${snakeCase(key)}' (${epoch}) is before 'start_epoch' (${this.startEpoch}).`);
      }
    }
    if (this.endEpoch >= 0) {
      this.fail(['endEpoch'], "quantization lasts for good, so it takes no 'end_epoch'.");
    }
    this.planner(true);
  }

  override delayedBy(epochs: number): Record<string, Json> {
    const times = {
      disable_quantization_observer_epoch: this.disableQuantizationObserverEpoch,
      freeze_bn_stats_epoch: this.freezeBnStatsEpoch,
    };
    const delayed = Object.entries(times).flatMap(([key, epoch = -1]) =>
      epoch < 0 ? [] : [[key, epoch + epochs] as const],
    );
    return { ...super.delayedBy(epochs), ...Object.fromEntries(delayed) };
  }

  override endedAt(): Record<string, Json> {
    return {};
  }

  /** @internal */
  get schemes(): ConfigGroups | undefined {
    return this.groups;
  }

  /** @internal With llm-compressor's keys, it can work one block at a time. */
  get isBlockwise(): boolean {
    return this.groups !== undefined;
  }

  /** @internal */
  get needsData(): boolean {
    return this.groups?.needsData ?? false;
  }

  /** @internal */
  prepare(model: Module): void {
    this.groups?.attach(model);
  }

  /** @internal */
  changes(name: string, module: Module): boolean {
    return Boolean(this.groups?.schemeOf(name, module)?.weight);
  }

  /** @internal Other scales are found once all modifiers have had their turn. */
  compress(block: Block): void {
    observeByImportance(block);
  }

  override get calibrationBatches(): number {
    return this.numCalibrationSteps ?? 1;
  }

  override initialize({ model, calibrationData }: ModifierContext): void {
    this.blaming([], () => this.groups?.check(model));
    const named = model.namedModules();
    const lists = {
      submodules: this.submodules,
      ignore: this.ignore,
      schemeOverrides: Object.keys(this.schemeOverrides ?? {}),
    };
    for (const [key, targets = []] of (this.strict ?? true) && !this.groups ? Object.entries(lists) : []) {
      const missing = targets.find(
        (target) =>
          !this.blaming([key], () =>
            named.some(([name, module]) => covers(target, namesOf(model, name), module)),
          ),
      );
      if (missing === undefined) continue;
      const known = new Set(
        named.flatMap(([name, module]) => [name, module.classNames()[0]]).filter(Boolean),
      );
      const hint = key === 'submodules' ? '' : " Set 'strict: false' to allow that.";
      this.fail(
        [key, key === 'schemeOverrides' ? missing : targets.indexOf(missing)],
        `'${missing}' matches no module of the model.${suggest(missing, known)}${hint}`,
      );
    }
    for (const { name, module, scheme } of this.plan(model)) {
      this.blaming([], () => createQuantizers(name, module, scheme));
    }
    const spared = this.groups ? [] : planEveryWeight(model, this.planner(true)).spared;
    if (spared.length > 0) {
      warn(
        `left in float: ${printable(listSome(spared))} (frozen). To quantize one, set its weight's requiresGrad.`,
      );
    }
    this.fuser(model);
    if (this.numCalibrationSteps && !calibrationData) {
      this.fail(
        ['numCalibrationSteps'],
        "'num_calibration_steps' needs data. Pass calibrationData to modify() or apply().",
      );
    }
  }

  /** Checks how to fuse, and returns the step that does it. */
  private fuser(model: Module): () => void {
    const { modelFuseFnName: name = 'conv_bn_relus' } = this;
    const kwargs = mapKeys(this.modelFuseFnKwargs ?? {}, camelCase);
    if (name === 'no_fuse' || this.groups) return () => undefined;
    if (BUILT_IN_FUSERS.includes(name.toLowerCase())) {
      const { overrideBnSubclassesForward } = this.parser()(fuseKwargsSchema, kwargs, ['modelFuseFnKwargs']);
      const quantized = new Set(this.plan(model).map(({ module }) => module));
      const found = this.blaming(['modelFuseFnKwargs'], () =>
        findFusions(model, overrideBnSubclassesForward),
      );
      return () => {
        for (const { parent, fusion } of found) if (quantized.has(fusion.conv)) addFusion(parent, fusion);
      };
    }
    const method: unknown = Reflect.get(model, name) ?? Reflect.get(model, camelCase(name));
    if (typeof method === 'function') return () => void method.call(model, kwargs);
    return this.fail(
      ['modelFuseFnName'],
      `the model has no method '${name}'.${suggest(name, BUILT_IN_FUSERS)}`,
    );
  }

  private quantize(model: Module, trains: boolean): void {
    this.fuser(model)();
    for (const planned of this.plan(model, trains)) {
      const { name, scheme } = planned;
      const module = planned.attached();
      const fusion = fusionOf(module);
      if (fusion && followersOf(fusion).includes(module)) continue;
      if (!isWrapped(module)) quantizeModule(name, module, scheme);
      else if (scheme.input) wrapInPlace(model, name).configureQconfig(scheme.input, name);
    }
  }

  override applyStructure(model: Module): void {
    this.quantize(model, true);
  }

  override start({ model, optimizer, calibrationData }: ModifierContext): void {
    this.observersDisabled = false;
    this.statisticsFrozen = false;
    this.quantize(model, optimizer !== undefined);
    // An earlier recipe may have frozen scales that now must follow new weights.
    for (const { module } of this.plan(model)) {
      for (const quantizer of ownQuantizers(module)) quantizer.observerEnabled = true;
    }
    if (!calibrationData || this.numCalibrationSteps === 0) return;
    calibrate(model, takeBatches(calibrationData, this.numCalibrationSteps));
  }

  override update({ model, step, stepsPerEpoch }: ModifierContext): void {
    const isDue = (epoch: number = -1): boolean => epoch >= 0 && step >= stepAtOrAfter(epoch * stepsPerEpoch);
    const disables = !this.observersDisabled && isDue(this.disableQuantizationObserverEpoch);
    const freezes = !this.statisticsFrozen && isDue(this.freezeBnStatsEpoch);
    if (!disables && !freezes) return;
    for (const { module } of this.plan(model)) {
      const bn = fusionOf(module)?.bn ?? module;
      if (freezes && bn instanceof BatchNorm) bn.frozen = true;
      for (const quantizer of disables ? ownQuantizers(module) : []) quantizer.observerEnabled = false;
    }
    this.observersDisabled ||= disables;
    this.statisticsFrozen ||= freezes;
  }

  override loadStateDict(_state: unknown, context: ModifierContext): void {
    this.quantize(context.model, true);
    this.update(context);
  }
}
