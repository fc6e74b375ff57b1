// Writes an encoder down as the runtime's steps.
import { SLOTS } from '../algorithms/quantization/attach.js';
import { FakeQuantize } from '../algorithms/quantization/fake-quantize.js';
import { InputError } from '../common/errors.js';
import { keysOf, mapValues } from '../common/objects.js';
import { isWorthInt8, quantizeRows } from '../compiler/layer-weights.js';
import type { WholeProgram } from '../compiler/whole-program.js';
import { clamp } from '../graph/operators/edges.js';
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
import type { Step, StepEdge } from '../runtime/steps.js';
import { TASKS } from '../tasks/registry.js';
import { asTensor, type Tensor } from '../tensor/tensor.js';

/** What a layer may apply to its result. */
interface Ending {
  activation?: unknown;
  residual?: number;
}

function edgesOf({ activation, residual }: Ending): StepEdge<Tensor>[] {
  const name = keysOf(ACTIVATIONS).find((key) => ACTIVATIONS[key] === activation);
  const activating = name === 'relu' ? clamp(0, Infinity) : name && { op: name };
  return [...(activating ? [activating] : []), ...(residual === undefined ? [] : [{ op: 'add', input: residual } as const])];
}

class ProgramWriter {
  readonly steps: Step<Tensor>[] = [];

  constructor(
    private readonly model: TextModel,
    private readonly settings: EncoderConfig,
    private readonly quantizesAll: boolean,
  ) {}

  /** Returns the step's position. */
  add(step: Step<Tensor>): number {
    this.steps.push(step);
    return this.steps.length - 1;
  }

  private member(layer: string, key: string): Tensor {
    return asTensor(Reflect.get(this.model.getSubmodule(layer), key)).to('float32');
  }

  private weightOf(
    layer: string,
    suitsInt8: (weight: Tensor) => boolean,
  ): Pick<Step<Tensor>, 'name' | 'weight' | 'scales'> {
    const quantizer: unknown = Reflect.get(this.model.getSubmodule(layer), SLOTS.weight);
    const isQuantized = quantizer instanceof FakeQuantize;
    const weight = isQuantized
      ? quantizer.forward(this.member(layer, 'weight'))
      : this.member(layer, 'weight');
    const isInt8 = (isQuantized || this.quantizesAll) && suitsInt8(weight);
    return { name: layer, ...(isInt8 ? quantizeRows(weight) : { weight }) };
  }

  lookup(layer: string, index: Step<Tensor>['index'], residual?: number): number {
    // The other tables are small, and have a few large values that eight bits would serve badly.
    const table = this.weightOf(layer, () => index === 'input_ids');
    return this.add({ op: 'lookup', inputs: [], index, edges: edgesOf({ residual }), ...table });
  }

  linear(layer: string, input: number, ending: Ending = {}): number {
    const weight = this.weightOf(layer, isWorthInt8);
    return this.add({ op: 'linear', inputs: [input], ...weight, bias: this.member(layer, 'bias'), edges: edgesOf(ending) });
  }

  norm(layer: string, input: number): number {
    const [weight, bias] = ['weight', 'bias'].map((key) => this.member(layer, key));
    return this.add({ op: 'norm', inputs: [input], weight, bias, epsilon: this.settings.layer_norm_eps });
  }

  /** With `firstOnly`, only each sequence's first token comes out. */
  block(layers: BlockLayers, input: number, firstOnly: boolean): number {
    const key = this.linear(layers.key, input);
    const value = this.linear(layers.value, input);
    const asking = firstOnly ? this.add({ op: 'pool', pooling: 'first', inputs: [input] }) : input;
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
      activation: activationOf(this.settings),
    });
    return this.norm(layers.outputNorm, this.linear(layers.contract, expanded, { residual: attended }));
  }

  /** The head's steps follow one another, and an activation joins the linear before it. */
  head(): void {
    for (const step of this.model.steps) {
      const last = this.steps.length - 1;
      if (typeof step === 'function') {
        if (step !== firstToken) this.steps[last].edges = edgesOf({ activation: step });
        continue;
      }
      const layer = this.model.getSubmodule(step);
      if (layer instanceof DenseThen) {
        this.linear(`${step}.dense`, last, { activation: layer.activation });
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
export function encoderProgramOf(model: TextModel, quantizesAll: boolean): WholeProgram {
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
  if (firstOnly && blocks.length === 0) writer.add({ op: 'pool', pooling: 'first', inputs: [hidden] });
  writer.head();

  const outputs = model.task ? [...TASKS[model.task].head.outputNames] : ['last_hidden_state'];
  const signature = {
    outputs,
    max_tokens: maxTokensOf(model.config),
    positions_after: embeddings.positionsAfter,
  };
  return { signature, steps: writer.steps };
}
