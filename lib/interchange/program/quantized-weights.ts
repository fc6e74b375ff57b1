// A program may multiply by a weight anywhere, and not only in its layer's `forward`. Its quantizers follow it there.
import {
  isFloatTensor,
  type Quantizable,
  roundedWeight,
  throughSlot,
} from '../../algorithms/quantization/attach.js';
import { findSite } from '../../algorithms/quantization/weight-sites.js';
import { kindOf } from '../../graph/graph.js';
import { traitsOf } from '../../graph/operators/table.js';
import type { Module } from '../../nn/module.js';
import { Parameter } from '../../nn/parameter.js';
import { invoke, resolveOperator } from '../../tensor/dispatch.js';
import { tensorsIn } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';

/** For each rounded weight, and each view of one, the module that has its quantizers. */
const sites = new WeakMap<object, Quantizable>();

/** A module's member as a program gets it. Within a quantized layer's own `forward`, its weight is rounded already. */
export function asProgramReads(owner: Module, key: string, member: unknown): unknown {
  if (!(member instanceof Parameter)) return member;
  const site: Quantizable | undefined = findSite(owner, key) ?? (key === 'weight' ? owner : undefined);
  if (!site?.weight_fake_quant) return member;
  const rounded = roundedWeight(member, site.weight_fake_quant);
  if (rounded !== member) sites.set(rounded, site);
  return rounded;
}

const siteOf = (value: unknown): Quantizable | undefined => sites.get(value as Tensor);

/** `invoke`, with the input and the result of a product quantized as its weight's site says. */
export function invokeQuantized(name: string, args: readonly unknown[]): unknown {
  const place = args.findIndex((arg) => siteOf(arg));
  const site = siteOf(args[place]);
  if (!site) return invoke(name, args);
  const { parameters, returnsView } = resolveOperator(name);
  const { factors = [] } = traitsOf(kindOf({ name }));
  if (!factors.includes(parameters[place].name)) {
    const result = invoke(name, args);
    if (returnsView && place === 0) for (const view of tensorsIn(result)) sites.set(view, site);
    return result;
  }
  const isInput = (arg: unknown, at: number): boolean =>
    factors.includes(parameters[at].name) && isFloatTensor(arg) && !siteOf(arg);
  const rounded = args.map((arg, at) => (isInput(arg, at) ? throughSlot(site, 'input', arg) : arg));
  return throughSlot(site, 'output', invoke(name, rounded));
}
