// Which quantizers a model gets, given a planner that judges one module at a time.
import type { Quantizable, Scheme } from '../../algorithms/quantization/attach.js';
import { findSite, siteKeyOf, siteNamed, WeightSite } from '../../algorithms/quantization/weight-sites.js';
import { present } from '../../common/objects.js';
import { frozenConstantsOf, namesOf, otherWeightsOf } from '../../match/parameters.js';
import { abilitiesOf } from '../../nn/abilities.js';
import { Module } from '../../nn/module.js';
import { joinName } from '../../nn/names.js';
import type { Planner } from './quantization-keys.js';

/** A module, or one weight of it, and how it is quantized. */
export interface Planned {
  name: string;
  module: Quantizable;
  scheme: Scheme;
  /** Makes `module` part of the model if it is not yet, and returns it. */
  attached(): Quantizable;
}

/** What a planner is asked about in the place of one weight: a Linear that has its owner's classes too. */
class StandIn extends Module {
  constructor(private readonly classes: string[]) {
    super();
  }

  override classNames(): string[] {
    return [...this.classes, 'Linear'];
  }

  forward(): void {}
}

function plannedSites(model: Module, name: string, owner: Module, planner: Planner): Planned[] {
  const weights = otherWeightsOf(model, owner);
  const scheme =
    weights.length > 0 ? planner(namesOf(model, name), new StandIn(owner.classNames())) : undefined;
  if (!scheme) return [];
  // A class of our own does not show its products' results.
  const output = abilitiesOf(owner).isImported ? scheme.output : undefined;
  return weights.map(([key, use]) => ({
    name: joinName(name, siteKeyOf(key)),
    module: findSite(owner, key) ?? new WeightSite(owner, key),
    scheme: use === 'product' ? { ...scheme, output } : { weight: scheme.weight },
    attached: () => present(siteNamed(owner, siteKeyOf(key))),
  }));
}

/** With SparseML's keys: every multiplied weight, but for an imported program's frozen constants, which are `spared`. */
export function planEveryWeight(model: Module, planner: Planner): { planned: Planned[]; spared: string[] } {
  const all = model.namedModules().flatMap(([name, module]): Planned[] => {
    if (module.isInternal) return [];
    const scheme = planner(namesOf(model, name), module);
    const own = scheme ? [{ name, module, scheme, attached: () => module }] : [];
    const sites = plannedSites(model, name, module, planner);
    if (scheme?.weight) {
      return [...own, ...sites.filter((site) => site.module.weight !== Reflect.get(module, 'weight'))];
    }
    return sites.length > 0 ? sites : own;
  });
  const frozen = abilitiesOf(model).isImported ? frozenConstantsOf(model) : undefined;
  const isSpared = ({ module: { weight } }: Planned): boolean => Boolean(weight && frozen?.has(weight));
  return {
    planned: all.filter((entry) => !isSpared(entry)),
    spared: all.filter(isSpared).map(({ name }) => name),
  };
}
