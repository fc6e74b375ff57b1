// What quantization added to a model, as plain data for a checkpoint.
import { InputError } from '../../common/errors.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import { splitName } from '../../nn/names.js';
import { BatchNorm } from '../../nn/normalization.js';
import type { QuantizationOptions } from './args.js';
import { attachQuantizers, describeSlot } from './attach.js';
import { FakeQuantize } from './fake-quantize.js';
import type { Convolution } from './folding.js';
import { addFusion, fusionOf } from './fusion.js';
import { createQuantizer } from './ggml-quantizer.js';
import { wrapInPlace } from './prepare.js';
import { siteNamed } from './weight-sites.js';

/** A model's fused blocks, quantizers and frozen batch norms, by name. */
export interface QuantizationStructure {
  fused: { conv: string; bn?: string; relu?: string; keepsBnForward: boolean }[];
  /** By the quantizer's own name in the model. */
  quantizers: Record<string, { args: QuantizationOptions; observerEnabled: boolean }>;
  frozenBatchNorms: string[];
}

/** `undefined` for a model that quantization has not touched. */
export function describeQuantization(model: Module): QuantizationStructure | undefined {
  const named = model.namedModules();
  const nameOf = new Map<Module | undefined, string>(named.map(([name, module]) => [module, name]));
  const structure: QuantizationStructure = { fused: [], quantizers: {}, frozenBatchNorms: [] };
  for (const [name, module] of named) {
    const fusion = fusionOf(module);
    if (fusion?.conv === module) {
      structure.fused.push({
        conv: name,
        bn: nameOf.get(fusion.bn),
        relu: nameOf.get(fusion.relu),
        keepsBnForward: fusion.keepsBnForward,
      });
    }
    if (module instanceof FakeQuantize) {
      structure.quantizers[name] = { args: module.args, observerEnabled: module.observerEnabled };
    }
    if (module instanceof BatchNorm && module.frozen) structure.frozenBatchNorms.push(name);
  }
  return Object.values(structure).some((part: object) => Object.keys(part).length > 0)
    ? structure
    : undefined;
}

/** Gives a fresh model that structure, with quantizers that wait for their saved scales. */
export function rebuildQuantization(
  model: Module,
  { fused, quantizers, frozenBatchNorms }: QuantizationStructure,
): void {
  const find = (name: string | undefined): Module | undefined =>
    name === undefined ? undefined : model.getSubmodule(name);
  const batchNorm = (name: string): BatchNorm => {
    const module = model.getSubmodule(name);
    if (module instanceof BatchNorm) return module;
    throw new InputError(`The checkpoint has a batch norm at '${name}', but the model does not.`);
  };
  for (const { conv, bn, relu, keepsBnForward } of fused) {
    const fusion = {
      conv: model.getSubmodule(conv) as Convolution,
      bn: bn === undefined ? undefined : batchNorm(bn),
      relu: find(relu),
      keepsBnForward,
    };
    addFusion(abilitiesOf(model).chains ? model : model.getSubmodule(splitName(conv)[0]), fusion);
  }
  for (const [name, { args, observerEnabled }] of Object.entries(quantizers)) {
    const [ownerName, key] = splitName(name);
    const [holderName, siteName] = splitName(ownerName);
    siteNamed(model.getSubmodule(holderName), siteName);
    const owner = /_fake_quant_\d+$/.test(key)
      ? wrapInPlace(model, ownerName)
      : model.getSubmodule(ownerName);
    const slot = key.replace('_fake_quant', '').replace('_', ' ');
    const quantizer = createQuantizer(args, {
      role: slot === 'weight' ? 'weight' : 'activation',
      name: describeSlot(slot, ownerName),
    });
    attachQuantizers(owner, { [key]: Object.assign(quantizer, { observerEnabled }) });
  }
  for (const name of frozenBatchNorms) batchNorm(name).frozen = true;
}
