// Writes an encoder down as the runtime's steps.
import { SLOTS } from '../algorithms/quantization/attach.js';
import { FakeQuantize } from '../algorithms/quantization/fake-quantize.js';
import { InputError } from '../common/errors.js';
import { keysOf, mapValues, present } from '../common/objects.js';
import { DenseThen } from '../models/encoders/bert.js';
import { type EncoderConfig, readEncoderConfig } from '../models/encoders/config.js';
import type { BlockLayers } from '../models/encoders/family.js';
import { firstToken } from '../models/encoders/heads.js';
import { activationOf, ACTIVATIONS, type Embeddings } from '../models/encoders/parts.js';
import type { TextModel } from '../models/encoders/text-model.js';
import { familyOf, maxTokensOf } from '../models/registry.js';
import { Dropout, Identity } from '../nn/activations.js';
import { Linear } from '../nn/linear.js';
import { LayerNorm } from '../nn/normalization.js';
import type { ActivationName, ProgramStep, Signature } from '../runtime/program-file.js';
import { TASKS } from '../tasks/registry.js';
import { asTensor, type Tensor } from '../tensor/tensor.js';

/** Scaling a narrow layer's inputs would cost more than its products. */
const FEWEST_INT8_OUTPUTS = 16;

/** An encoder as the runtime stores it. */
export interface RuntimeProgram {
  signature: Signature;
  steps: ProgramStep[];
  tensors: Record<string, Tensor>;
  /** The names of the layers whose weights are in each type. */
  int8Layers: string[];
  floatLayers: string[];
}

/** Each row as `scale * level`, with levels from -127 to 127. */
function quantizeRows(weight: Tensor): { levels: Tensor; scales: Tensor } {
  const scales = weight.abs().amax([1]).div(127).clamp(1e-30);
  return { levels: weight.div(scales.unsqueeze(1)).round().to('int8'), scales };
}

function activationName(activation: unknown): ActivationName {
  return present(keysOf(ACTIVATIONS).find((name) => ACTIVATIONS[name] === activation));
}

class ProgramWriter {
  readonly steps: ProgramStep[] = [];
  readonly tensors: Record<string, Tensor> = {};
  readonly int8Layers: string[] = [];
  readonly floatLayers: string[] = [];

  constructor(
    private readonly model: TextModel,
    private readonly settings: EncoderConfig,
    private readonly quantizesAll: boolean,
  ) {}

  /** Returns the step's position. */
  add(step: ProgramStep): number {
    this.steps.push(step);
    return this.steps.length - 1;
  }

  private store(name: string, values: Tensor): string {
    this.tensors[name] = values.detach().contiguous();
    return name;
  }

  private member(layer: string, key: string): Tensor {
    return asTensor(Reflect.get(this.model.getSubmodule(layer), key)).to('float32');
  }

  private weightOf(
    layer: string,
    isWorthInt8: (rows: number) => boolean,
  ): Pick<ProgramStep, 'weight' | 'scales'> {
    const quantizer: unknown = Reflect.get(this.model.getSubmodule(layer), SLOTS.weight);
    const isQuantized = quantizer instanceof FakeQuantize;
    const weight = isQuantized
      ? quantizer.forward(this.member(layer, 'weight'))
      : this.member(layer, 'weight');
    const isInt8 = (isQuantized || this.quantizesAll) && isWorthInt8(weight.size(0));
    (isInt8 ? this.int8Layers : this.floatLayers).push(layer);
    if (!isInt8) return { weight: this.store(`${layer}.weight`, weight) };
    const { levels, scales } = quantizeRows(weight);
    return { weight: this.store(`${layer}.weight`, levels), scales: this.store(`${layer}.scales`, scales) };
  }

  lookup(layer: string, index: ProgramStep['index'], residual?: number): number {
    // The other tables are small, and have a few large values that eight bits would serve badly.
    return this.add({
      op: 'lookup',
      inputs: [],
      index,
      residual,
      ...this.weightOf(layer, () => index === 'input_ids'),
    });
  }

  linear(layer: string, input: number, edges: Pick<ProgramStep, 'activation' | 'residual'> = {}): number {
    const weight = this.weightOf(layer, (rows) => rows >= FEWEST_INT8_OUTPUTS);
    return this.add({
      op: 'linear',
      inputs: [input],
      ...weight,
      bias: this.store(`${layer}.bias`, this.member(layer, 'bias')),
      ...edges,
    });
  }

  norm(layer: string, input: number): number {
    const [weight, bias] = ['weight', 'bias'].map((key) =>
      this.store(`${layer}.${key}`, this.member(layer, key)),
    );
    return this.add({ op: 'norm', inputs: [input], weight, bias, epsilon: this.settings.layer_norm_eps });
  }

  /** With `firstOnly`, only each sequence's first token comes out. */
  block(layers: BlockLayers, input: number, firstOnly: boolean): number {
    const key = this.linear(layers.key, input);
    const value = this.linear(layers.value, input);
    const asking = firstOnly ? this.add({ op: 'first_tokens', inputs: [input] }) : input;
    const query = this.linear(layers.query, asking);
    const context = this.add({
      op: 'attention',
      inputs: [query, key, value],
      heads: this.settings.num_attention_heads,
    });
    const attended = this.norm(
      layers.attendedNorm,
      this.linear(layers.attended, context, { residual: asking }),
    );
    const expanded = this.linear(layers.expand, attended, {
      activation: activationName(activationOf(this.settings)),
    });
    return this.norm(layers.outputNorm, this.linear(layers.contract, expanded, { residual: attended }));
  }

  /** The head's steps follow one another, and an activation joins the linear before it. */
  head(): void {
    for (const step of this.model.steps) {
      const last = this.steps.length - 1;
      if (typeof step === 'function') {
        if (step !== firstToken) this.steps[last].activation = activationName(step);
        continue;
      }
      const layer = this.model.getSubmodule(step);
      if (layer instanceof DenseThen) {
        this.linear(`${step}.dense`, last, { activation: activationName(layer.activation) });
      } else if (layer instanceof Linear) {
        this.linear(step, last);
      } else if (layer instanceof LayerNorm) {
        this.norm(step, last);
      } else if (!(layer instanceof Dropout)) {
        throw new InputError(`The runtime has no step for ${step}. Export with --format onnx.`);
      }
    }
  }
}

/** With `quantizesAll`, float layers become int8 too. */
export function runtimeProgramOf(model: TextModel, quantizesAll: boolean): RuntimeProgram {
  const family = familyOf(model.config, 'encoder');
  const writer = new ProgramWriter(model, readEncoderConfig(model.config, family.configKeys), quantizesAll);
  const prefix = `${model.family}.embeddings`;
  const embeddings = model.getSubmodule(prefix) as Embeddings;
  let hidden = writer.lookup(`${prefix}.word_embeddings`, 'input_ids');
  if (embeddings.token_type_embeddings) {
    hidden = writer.lookup(`${prefix}.token_type_embeddings`, 'token_type_ids', hidden);
  }
  hidden = writer.norm(
    `${prefix}.LayerNorm`,
    writer.lookup(`${prefix}.position_embeddings`, 'positions', hidden),
  );

  const list = `${model.family}.${family.blocks}`;
  const blocks = model
    .getSubmodule(list)
    .namedChildren()
    .filter(([, block]) => !(block instanceof Identity));
  const firstOnly = model.steps[0] === firstToken;
  for (const [index, [name]] of blocks.entries()) {
    const layers = mapValues(family.blockLayers, (layer) => `${list}.${name}.${layer}`) as BlockLayers;
    hidden = writer.block(layers, hidden, firstOnly && index === blocks.length - 1);
  }
  if (firstOnly && blocks.length === 0) writer.add({ op: 'first_tokens', inputs: [hidden] });
  writer.head();

  const outputs = model.task ? [...TASKS[model.task].head.outputNames] : ['last_hidden_state'];
  const signature = {
    outputs,
    max_tokens: maxTokensOf(model.config),
    positions_after: embeddings.positionsAfter,
  };
  const { steps, tensors, int8Layers, floatLayers } = writer;
  return { signature, steps, tensors, int8Layers, floatLayers };
}
