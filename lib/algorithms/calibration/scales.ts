// Finding the scales of a block's quantizers, outside training.
import { present } from '../../common/objects.js';
import { hasClass } from '../../match/modules.js';
import type { Module } from '../../nn/module.js';
import { splitName } from '../../nn/names.js';
import { stack } from '../../tensor/create.js';
import { discarding, untracked } from '../../tensor/scope.js';
import { asTensor, type Tensor } from '../../tensor/tensor.js';
import type { Quantizable } from '../quantization/attach.js';
import type { FakeQuantize } from '../quantization/fake-quantize.js';
import { settleInPlace } from '../quantization/qparams.js';
import type { Block } from './block.js';
import { StatisticsByLayer } from './input-statistics.js';
import type { Weighted } from './mappings.js';

/** Servers run each of these sets as one matrix, which can have only one global scale. */
const FUSED = [/^[qkv]_proj$/, /^(gate|up)_proj$/, /^w[13]$/];

function sharedMagnitude(name: string, { model }: Block): Tensor | undefined {
  const [parent, key] = splitName(name);
  const fused = FUSED.find((pattern) => pattern.test(key));
  const siblings =
    fused &&
    model
      .getSubmodule(parent)
      .namedChildren()
      .filter(([other]) => fused.test(other));
  return (
    siblings &&
    stack(
      siblings.map(([, layer]) =>
        present((layer as Quantizable).weight)
          .abs()
          .max(),
      ),
    ).max()
  );
}

/** True for a layer whose weight is to be rounded. One that came quantized, and that no recipe names, is not. */
export function awaitsRounding(layer: Quantizable): boolean {
  return layer.weight_fake_quant !== undefined && !layer.weight_fake_quant.isInherited;
}

/** Finds these layers' weight scales from their weights as they are now. `importance` is each input's. */
export function observeWeights(
  layers: readonly [string, Quantizable][],
  block: Block,
  importance?: Tensor,
): void {
  for (const [name, { weight, weight_fake_quant: quantizer }] of layers) {
    if (weight && quantizer) {
      untracked(() =>
        quantizer.observeAnew(
          weight,
          quantizer.args.strategy === 'tensor_group' ? sharedMagnitude(name, block) : undefined,
          importance,
        ),
      );
    }
  }
}

/** Finds the scales that depend on how large each input is. */
export function observeByImportance(block: Block): void {
  const layers = block.modules.filter(
    ([, layer]) =>
      layer.weight_fake_quant?.args.byImportance &&
      !layer.weight_fake_quant.isCalibrated &&
      hasClass(layer, /^Linear$/),
  );
  if (layers.length === 0) return;
  const statistics = new StatisticsByLayer({ channels: true });
  block.calibrate({
    layers: layers.map(([, layer]) => layer),
    see: (layer, input) => statistics.see(layer, input),
  });
  for (const named of layers) observeWeights([named], block, statistics.of(named[1] as Weighted).importance);
}

/** Finds the scales that no modifier has, rounds the weights for good, and calibrates the activations. */
export function settleQuantizers(block: Block): void {
  const layers = block.modules;
  observeWeights(
    layers.filter(([, layer]) => layer.weight_fake_quant?.isCalibrated === false),
    block,
  );
  for (const [, { weight, weight_fake_quant: quantizer }] of layers) {
    if (weight && quantizer) {
      discarding(
        () =>
          settleInPlace(weight, quantizer.qparamsFor(weight), quantizer.args) ??
          weight.copy_(quantizer.rounded(weight)),
      );
    }
  }

  const isStatic = (quantizer: FakeQuantize | undefined): boolean =>
    quantizer !== undefined &&
    quantizer.args.dynamic !== true &&
    (!quantizer.isInherited || block.batchCount > 0);
  const watched: Module[] = layers
    .map(([, layer]) => layer)
    .filter((layer) => isStatic(layer.input_fake_quant) || isStatic(layer.output_fake_quant));
  if (watched.length === 0) return;
  const hooks = watched.map((layer: Quantizable) =>
    layer.registerForwardHook((_, __, output) => layer.output_fake_quant?.observe(asTensor(output))),
  );
  try {
    block.calibrate({
      layers: watched,
      see: (layer: Quantizable, input) => layer.input_fake_quant?.observe(input),
    });
  } finally {
    for (const hook of hooks) hook.remove();
  }
}
