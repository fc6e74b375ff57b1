// Smoothing divides a layer's output by some factors, and multiplies the weights that take it by them.
import { InputError } from '../../common/errors.js';
import { present } from '../../common/objects.js';
import { hasClass, isMatch, matchModulesSet } from '../../match/modules.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import { splitName } from '../../nn/names.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Quantizable } from '../quantization/attach.js';
import { isRotated } from './online-rotation.js';

/** A layer that is known to have a weight. */
export type Weighted = Quantizable & { weight: Tensor; bias?: Tensor | null };

/** A layer to divide and the layers to multiply, by their names or patterns. */
export interface Mapping {
  smoothLayer: string;
  balanceLayers: readonly string[];
}

/** A mapping's layers in one block of a model. */
export interface ResolvedMapping {
  name: string;
  smooth: Weighted;
  balance: Weighted[];
}

type Named = readonly [string, Module][];

/** From a decoder's norms to the layers that read them. */
export function normMappingsFor(modules: Named): Mapping[] {
  // Where there is a norm of this name, the one after attention feeds no Linear.
  const hasFourNorms = modules.some(([name]) => name.endsWith('pre_feedforward_layernorm'));
  return [
    {
      smoothLayer: 're:.*input_layernorm$',
      balanceLayers: ['re:.*(q_proj|qkv_proj)$', 're:.*k_proj$', 're:.*\\.v_proj$'],
    },
    {
      smoothLayer: hasFourNorms ? 're:.*pre_feedforward_layernorm$' : 're:.*post_attention_layernorm$',
      balanceLayers: ['re:.*(gate_proj|w1)$', 're:.*(up_proj|w3)$'],
    },
    { smoothLayer: 're:.*ln_1$', balanceLayers: ['re:.*c_attn$'] },
    { smoothLayer: 're:.*ln_2$', balanceLayers: ['re:.*c_fc$'] },
  ];
}

/** From one Linear to the next, where nothing between them minds a scale. */
export const LINEAR_MAPPINGS: Mapping[] = [
  { smoothLayer: 're:.*v_proj$', balanceLayers: ['re:.*o_proj$'] },
  { smoothLayer: 're:.*(up_proj|w3)$', balanceLayers: ['re:.*(down_proj|w2)$'] },
];

/** The modules of each repeated layer apart, so that a target which one layer lacks cannot join it to the next. */
function byLayer(modules: Named): Named[] {
  const layers = new Map<string, [string, Module][]>();
  for (const named of modules) {
    const key = /^(.*?\.\d+)(\.|$)/.exec(named[0])?.[1] ?? '';
    layers.set(key, [...(layers.get(key) ?? []), named]);
  }
  return [...layers.values()];
}

/** A router reads what its experts' first layers read, so it must be balanced with them. */
function routersOf(balance: string[], smoothName: string, modules: ReadonlyMap<string, Module>): string[] {
  const owners = new Set(balance.flatMap((name) => /^(.*)\.experts\.\d+\./.exec(name)?.[1] ?? []));
  return [...owners].flatMap((owner) =>
    modules.has(`${owner}.gate`) && !smoothName.startsWith(`${owner}.`) ? `${owner}.gate` : [],
  );
}

/** Mappings with a member in `ignore` are left out, but for routers, which follow their experts. */
export function resolveMappings(
  modules: Named,
  mappings: readonly Mapping[],
  ignore: readonly string[],
): ResolvedMapping[] {
  const byName = new Map(modules);
  const nameOf = new Map(modules.map(([name, module]) => [module, name]));
  return byLayer(modules).flatMap((layer) =>
    mappings.flatMap(({ smoothLayer, balanceLayers }) => {
      const isHere = (target: string): boolean =>
        layer.some(([name, module]) => isMatch(name, module, target));
      const targets = balanceLayers.filter(isHere);
      if (!isHere(smoothLayer) || targets.length === 0) return [];
      const view = { namedModules: () => layer } as unknown as Module;
      return [...matchModulesSet(view, [smoothLayer, ...targets], { errorOnModuleRematch: false })].flatMap(
        ([smooths, ...groups]) => {
          const [name, ...found] = [smooths[0], ...groups.flat()].map((module) =>
            present(nameOf.get(module)),
          );
          if (smooths.length > 1) {
            throw new InputError(
              `'${smoothLayer}' matches ${smooths.length} layers for one group in '${splitName(name)[0]}'. Narrow it.`,
            );
          }
          const routers = routersOf(found, name, byName);
          const [smooth, ...balance] = [...new Set([name, ...found, ...routers])].map(
            (member) => byName.get(member) as Weighted,
          );
          if (!smooth.weight || !balance.every((member) => hasClass(member, /^Linear$/))) {
            throw new InputError(
              `the mapping for '${name}' must go from a layer with a weight to Linear layers.`,
            );
          }
          const isIgnored = [name, ...found].some(
            (member) => !routers.includes(member) && isMatch(member, present(byName.get(member)), ignore),
          );
          // With grouped queries, one value feeds several heads, and the sizes differ.
          const fits = balance.every((member) => member.weight.size(1) === smooth.weight.size(0));
          if ([smooth, ...balance].some(isRotated)) {
            throw new InputError(
              `'${name}' cannot be smoothed through a rotation. Leave out one of the two.`,
            );
          }
          return fits && !isIgnored ? [{ name, smooth, balance }] : [];
        },
      );
    }),
  );
}

/** Divides the first layer's outputs by `factors`, and multiplies the others' inputs by them. */
export function applySmoothing({ smooth, balance }: ResolvedMapping, factors: Tensor): void {
  const { gainOffset } = abilitiesOf(smooth);
  if (gainOffset) smooth.weight.add_(gainOffset).div_(factors).sub_(gainOffset);
  else smooth.weight.div_(smooth.weight.ndim === 2 ? factors.unsqueeze(1) : factors);
  smooth.bias?.div_(factors);
  for (const { weight } of balance) weight.mul_(factors);
}
