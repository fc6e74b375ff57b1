// Quantizers live on the module that they quantize, and act through a hook. So the module keeps its
// class, its name and its parameters, and with them its masks and optimizer state.
import { keysOf } from '../../common/objects.js';
import { hasClass } from '../../match/modules.js';
import { intercept, type Interceptor } from '../../nn/hooks.js';
import { type Module, withMembers } from '../../nn/module.js';
import { quantizerMode } from '../../nn/quantizer-mode.js';
import { isFloat } from '../../tensor/dtype.js';
import { Tensor } from '../../tensor/tensor.js';
import type { QuantizationOptions } from './args.js';
import type { FakeQuantize } from './fake-quantize.js';
import { foldedMembers, type Fusion, lastOf } from './folding.js';
import { createQuantizer } from './ggml-quantizer.js';

/** The names of a layer's quantizers, which are state-dict names too. */
export const SLOTS = {
  input: 'input_fake_quant',
  weight: 'weight_fake_quant',
  output: 'output_fake_quant',
} as const;

/** How to quantize a layer's input, weight and output. What is absent stays in float. */
export type Scheme = { [Slot in keyof typeof SLOTS]?: QuantizationOptions | null };

/** Any module, with the members that quantization may find on it or add. */
export type Quantizable = Module & { [Name in (typeof SLOTS)[keyof typeof SLOTS]]?: FakeQuantize } & {
  weight?: Tensor | null;
  /** Plain data, so that the modules in it are not taken for children. */
  quantizationState?: { fusion?: Fusion };
};

/** The model's modules by name, with what quantization may have added to them. */
export function layersOf(model: Module): [string, Quantizable][] {
  return model.namedModules();
}

/** True for a tensor of any float dtype. */
export function isFloatTensor(value: unknown): value is Tensor {
  return value instanceof Tensor && isFloat(value.dtype);
}

/** A quantizer that meets something other than a float tensor was never needed, and goes. */
export function throughSlot(owner: Quantizable, slot: 'input' | 'output', value: unknown): unknown {
  const quantizer = owner[SLOTS[slot]];
  if (quantizer && isFloatTensor(value)) return quantizer.forward(value);
  if (quantizer && !quantizer.isCalibrated) Reflect.deleteProperty(owner, SLOTS[slot]);
  return value;
}

/** The parameter that each rounded weight came from. */
const roundedFrom = new WeakMap<Tensor, Tensor>();

/** A weight as its quantizer makes it. */
export function roundedWeight(weight: Tensor, quantizer: FakeQuantize): Tensor {
  const rounded = quantizer.forward(weight);
  roundedFrom.set(rounded, weight);
  return rounded;
}

const quantized: Interceptor<Quantizable> = (module, inputs, next) => {
  if (quantizerMode() === 'bypassed') return next(...inputs);
  const fusion = module.quantizationState?.fusion;
  const folded = fusion && foldedMembers(fusion, module);
  const own = module.weight;
  const weight = !folded && own && module.weight_fake_quant && roundedWeight(own, module.weight_fake_quant);
  // Tracing hands a tied layer its own weight as an argument.
  const isOwnWeight = (input: unknown): boolean =>
    input instanceof Tensor && (roundedFrom.get(input) ?? input) === own;
  const first = inputs.findIndex((input) => !isOwnWeight(input));
  const argumentFor = (input: unknown, at: number): unknown => {
    if (at === first) return throughSlot(module, 'input', input);
    return weight && isOwnWeight(input) ? weight : input;
  };
  const run = (): unknown => next(...inputs.map(argumentFor));
  const output =
    folded === 'absorbed' ? inputs[0] : withMembers(module, folded ?? (weight ? { weight } : {}), run);

  // A fused block's output is quantized once, after its last module.
  const head = fusion?.conv ?? module;
  if (fusion && lastOf(fusion) === module) return throughSlot(head, 'output', output);
  return head === module && fusion ? output : throughSlot(module, 'output', output);
};

/** Makes the module's quantizers run, once however often it is called. */
export function hook(module: Quantizable): NonNullable<Quantizable['quantizationState']> {
  if (!module.quantizationState) intercept(module, 'modify', quantized);
  module.quantizationState ??= {};
  return module.quantizationState;
}

/** A quantizer's name for messages, as in "the input of 'fc1'". */
export function describeSlot(slot: string, moduleName: string): string {
  return `the ${slot} of ${moduleName ? `'${moduleName}'` : 'the model'}`;
}

/** The quantizers of a scheme, checked against the module but not yet attached to it. */
export function createQuantizers(
  name: string,
  module: Quantizable,
  scheme: Scheme,
): Record<string, FakeQuantize> {
  const quantizers: Record<string, FakeQuantize> = {};
  for (const slot of keysOf(SLOTS)) {
    const args = scheme[slot];
    if (!args || module[SLOTS[slot]] || (slot === 'weight' && !module.weight)) continue;
    const quantizer = createQuantizer(args, {
      role: slot === 'weight' ? 'weight' : 'activation',
      name: describeSlot(slot, name),
    });
    if (slot === 'weight' && module.weight) {
      quantizer.checkShape(module.weight);
    } else if (module.weight && hasClass(module, /^Linear$/)) {
      quantizer.checkWidth(module.weight.size(slot === 'input' ? 1 : 0));
    }
    quantizers[SLOTS[slot]] = quantizer;
  }
  return quantizers;
}

/** Puts quantizers on a module, under their slots' names. */
export function attachQuantizers(module: Quantizable, quantizers: Record<string, FakeQuantize>): void {
  for (const [key, quantizer] of Object.entries(quantizers)) {
    Object.assign(module, { [key]: quantizer.train(module.training) });
  }
  if (Object.values(SLOTS).some((slot) => slot in quantizers)) hook(module);
}

/** Slots that have a quantizer already keep it. */
export function quantizeModule(name: string, module: Quantizable, scheme: Scheme): void {
  const quantizers = createQuantizers(name, module, scheme);
  attachQuantizers(module, quantizers);
  // A weight that a batch norm will be folded into waits for the first forward pass.
  if (module.weight && !module.quantizationState?.fusion?.bn) {
    quantizers[SLOTS.weight]?.observe(module.weight);
  }
}
