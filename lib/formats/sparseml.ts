// State dicts that SparseML or torch.ao saved during quantization-aware training. There, a quantized
// layer `x` is `x.module`, its batch norm `x.module.bn`, and each quantizer a child with a `scale`.
import type { QuantizationOptions } from '../algorithms/quantization/args.js';
import { attachQuantizers, describeSlot, SLOTS } from '../algorithms/quantization/attach.js';
import { FakeQuantize } from '../algorithms/quantization/fake-quantize.js';
import { addFusion, findFusions } from '../algorithms/quantization/fusion.js';
import { wrapInPlace } from '../algorithms/quantization/prepare.js';
import type { Module } from '../nn/module.js';
import { joinName } from '../nn/names.js';
import { untracked } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import type { StoredTensor, StoredTensors } from './safetensors.js';

const QUANTIZER_KEY =
  /^(?<owner>.*?)\.(?:(?<stub>quant|(?:input|output)_quant_stubs\.\d+)\.activation_post_process|(?<weight>weight_fake_quant)|activation_post_process)\.(?:activation_post_process\.)?(?<field>\w+)$/;

interface SavedQuantizer {
  owner: string;
  key: string;
  fields: Partial<Record<string, StoredTensor>>;
}

/** True for a state dict that was saved with torch.ao's or SparseML's wrappers. */
export function isTorchQatState(tensors: StoredTensors): boolean {
  return [...tensors.keys()].some(
    (name) => name.endsWith('.fake_quant_enabled') || /\.module\.(weight|bias)$/.test(name),
  );
}

function slotOfStub(stub: string | undefined): string {
  if (stub === undefined) return SLOTS.output;
  return stub === 'quant' ? SLOTS.input : stub.replace('_quant_stubs.', '_fake_quant_');
}

/** The weights under their plain names, and the quantizers apart from them. */
export function splitTorchQatState(tensors: StoredTensors): {
  weights: StoredTensors;
  quantizers: SavedQuantizer[];
} {
  const weights: StoredTensors = new Map();
  const quantizers = new Map<string, SavedQuantizer>();
  for (const [wrappedName, tensor] of tensors) {
    const name = wrappedName.replace(/\.(module|forward_fn)(?=\.)/g, '');
    const { owner, stub, weight, field } = QUANTIZER_KEY.exec(name)?.groups ?? {};
    if (owner === undefined || field === undefined) {
      weights.set(name, tensor);
      continue;
    }
    const key = weight ?? slotOfStub(stub);
    const quantizer = quantizers.get(joinName(owner, key)) ?? { owner, key, fields: {} };
    quantizer.fields[field] = tensor;
    quantizers.set(joinName(owner, key), quantizer);
  }
  return { weights, quantizers: [...quantizers.values()] };
}

/** Gives a batch norm that was saved inside its convolution its own name back. */
export function unfuseBatchNorms(model: Module, weights: StoredTensors): StoredTensors {
  const nameOf = new Map<Module | undefined, string>(
    model.namedModules().map(([name, module]) => [module, name]),
  );
  const moves = new Map(findFusions(model).map(({ name, fusion }) => [name, nameOf.get(fusion.bn)]));
  const moved = (name: string): string =>
    name.replace(/^(.*)\.bn\.(\w+)$/, (whole, conv: string, key: string) =>
      moves.get(conv) ? `${moves.get(conv)}.${key}` : whole,
    );
  return new Map([...weights].map(([name, tensor]) => [moved(name), tensor]));
}

/** The file does not name the format, but its scale, zero point and range give it away. */
function inferArgs(
  scale: Tensor,
  zeroPoint: Tensor,
  min: Tensor,
  max: Tensor,
  isWeight: boolean,
): QuantizationOptions {
  const widest = scale.argmax().item();
  const step = scale.flatten().select(0, widest).item();
  const offset = zeroPoint.flatten().select(0, widest).item();
  const low = min.clamp(null, 0).flatten().select(0, widest).item();
  const high = max.clamp(0).flatten().select(0, widest).item();
  const isWhole = (bits: number): boolean => Math.abs(bits - Math.round(bits)) < 1e-3;
  const symmetricBits = Math.log2((2 * Math.max(-low, high)) / step + 1);
  const asymmetricBits = Math.log2((high - low) / step + 1);
  const symmetric =
    isWhole(symmetricBits) &&
    (offset === 0 ? low < 0 || isWeight : offset === 2 ** (Math.round(symmetricBits) - 1));
  const bits = symmetric ? symmetricBits : asymmetricBits;
  return {
    numBits: isWhole(bits) && bits > 1.5 && bits < 8.5 ? Math.round(bits) : 8,
    symmetric,
    signed: symmetric ? offset === 0 : offset + low / step < -1,
    strategy: scale.numel() > 1 ? 'channel' : 'tensor',
    observer: isWeight ? 'static_minmax' : 'minmax',
  };
}

/** Attaches the saved quantizers whose modules the model has, under the names that `rename` gives. */
export function attachSavedQuantizers(
  model: Module,
  saved: SavedQuantizer[],
  rename: (name: string) => string,
): void {
  const modules = new Map(model.namedModules());
  const quantizers = saved
    .map((quantizer) => ({ ...quantizer, owner: rename(quantizer.owner) }))
    .filter(({ owner }) => modules.has(owner));
  for (const { name, parent, fusion } of findFusions(model)) {
    if (quantizers.some(({ owner }) => owner === name)) addFusion(parent, fusion);
  }

  for (const { owner, key, fields } of quantizers) {
    untracked(() => {
      const scale = fields.scale?.read();
      const zeroPoint = fields.zero_point?.read();
      const min = fields.min_val?.read();
      const max = fields.max_val?.read();
      const isUsed =
        fields.fake_quant_enabled?.read().item() !== 0 &&
        min?.numel() === scale?.numel() &&
        min?.isfinite().all().item();
      if (!scale || !zeroPoint || !min || !max || !isUsed) return;
      const isWeight = key === SLOTS.weight;
      const options = {
        role: isWeight ? 'weight' : 'activation',
        name: describeSlot(key.replace('_fake_quant', ''), owner),
      } as const;
      const quantizer = new FakeQuantize(inferArgs(scale, zeroPoint, min, max, isWeight), options);
      const shaped = (values: Tensor): Tensor => values.reshape(scale.numel() > 1 ? [-1, 1] : [1]);
      quantizer.loadStateDict({
        scale: shaped(scale),
        zero_point: shaped(zeroPoint),
        min_val: shaped(min),
        max_val: shaped(max),
      });
      attachQuantizers(/\d$/.test(key) ? wrapInPlace(model, owner) : model.getSubmodule(owner), {
        [key]: quantizer,
      });
    });
  }
}
