// Quantizers for weights that are no layer's one `weight`, such as attention's `in_proj_weight` or an LSTM's.
import { present } from '../../common/objects.js';
import { abilitiesOf } from '../../nn/abilities.js';
import { intercept, type Interceptor } from '../../nn/hooks.js';
import { Module, withMembers } from '../../nn/module.js';
import { asTensor, type Tensor } from '../../tensor/tensor.js';
import { isFloatTensor, type Quantizable, throughSlot } from './attach.js';

const SUFFIX = '_site';

/** Holds the quantizers of one weight, as a child of the weight's owner. Whoever multiplies by the weight runs them. */
export class WeightSite extends Module {
  /** In an object, so that the owner is not taken for a child. */
  private readonly place: { owner: Module; key: string };

  constructor(owner: Module, key: string) {
    super();
    this.place = { owner, key };
    this.training = owner.training;
  }

  get weight(): Tensor {
    const { owner, key } = this.place;
    return asTensor(owner.members().find(([name]) => name === key)?.[1]);
  }

  override get isInternal(): boolean {
    return true;
  }

  forward(): never {
    throw new TypeError('A WeightSite only holds quantizers.');
  }
}

/** The name of a weight's site within its owner. */
export const siteKeyOf = (key: string): string => key + SUFFIX;

/** The site of the owner's weight, if it has one. */
export function findSite(owner: Module, key: string): Quantizable | undefined {
  const site: unknown = Reflect.get(owner, siteKeyOf(key));
  return site instanceof WeightSite ? site : undefined;
}

/** A class of our own multiplies its arguments by such a weight. An imported program finds the products itself. */
const throughSite =
  (key: string): Interceptor<Module> =>
  (owner, inputs, next) => {
    const site = present(findSite(owner, key));
    const weight = site.weight && site.weight_fake_quant?.forward(site.weight);
    const rounded = inputs.map((input) => (isFloatTensor(input) ? throughSlot(site, 'input', input) : input));
    return withMembers(owner, weight ? { [key]: weight } : {}, () => next(...rounded));
  };

/** The site that has this name in its owner, made if need be; or nothing, if no weight's would be called so. */
export function siteNamed(owner: Module, name: string): Quantizable | undefined {
  const { weights = {}, isImported } = abilitiesOf(owner);
  const key = Object.keys(weights).find((own) => siteKeyOf(own) === name);
  if (key === undefined) return undefined;
  if (!findSite(owner, key)) {
    Object.assign(owner, { [name]: new WeightSite(owner, key) });
    if (!isImported) intercept(owner, 'modify', throughSite(key));
  }
  return findSite(owner, key);
}
