// Writes an encoder down as the runtime's steps, from its family's names for its layers.
import { SLOTS } from '../../algorithms/quantization/attach.js';
import { dynamicQuantizationOf, highestLevels } from '../../algorithms/quantization/dynamic.js';
import { FakeQuantize } from '../../algorithms/quantization/fake-quantize.js';
import { fourBitRows, isWorthInt8, quantizeRows } from '../../algorithms/quantization/rows.js';
import { InputError, memberOf } from '../../common/errors.js';
import { getOrAdd, keysOf, present } from '../../common/objects.js';
import { affine, clamp } from '../../graph/operators/post-ops.js';
import { abilitiesOf } from '../../nn/abilities.js';
import { Dropout, Identity } from '../../nn/activations.js';
import { Linear } from '../../nn/linear.js';
import { inEvalMode, type Module } from '../../nn/module.js';
import { joinName } from '../../nn/names.js';
import { LayerNorm, RMSNorm } from '../../nn/normalization.js';
import type { RuntimeProgram } from '../../runtime/format/program.js';
import type { Pooling, Step, StepPostOp } from '../../runtime/format/steps.js';
import { sentenceSettingsIn } from '../../runtime/tasks/sentence-settings.js';
import { unitLength } from '../../tasks/feature-extraction/training.js';
import { TASKS } from '../../tasks/registry.js';
import { full, tensor } from '../../tensor/create.js';
import type { Tensor } from '../../tensor/tensor.js';
import { familyOf } from '../registry.js';
import { DenseThen } from './bert.js';
import { type EncoderConfig, readEncoderConfig } from './config.js';
import { type AttentionExtras, type EncoderFamily, layerOf, type LayerPart, rowsOfPart } from './family.js';
import { firstTierOf } from './first-tier.js';
import { firstToken, type HeadFunction } from './heads.js';
import { activationOf, ACTIVATIONS } from './parts.js';
import { skipsIn } from './skipping.js';
import type { TextModel } from './text-model.js';
import { TokenConvolution } from './tiny.js';
import { packedTableOf } from './word-table.js';

/** What a layer may apply to its result, in this order. */
interface Ending {
  activation?: unknown;
  gate?: number;
  residual?: number;
}

function postOpsOf({ activation, gate, residual }: Ending): StepPostOp<Tensor>[] {
  const postOps: StepPostOp<Tensor>[] = [];
  const name = keysOf(ACTIVATIONS).find((key) => ACTIVATIONS[key] === activation);
  if (name) postOps.push(name === 'relu' ? clamp(0, Infinity) : { op: name });
  if (gate !== undefined) postOps.push({ op: 'multiply', input: gate });
  if (residual !== undefined) postOps.push({ op: 'add', input: residual });
  return postOps;
}

const floatsOf = (layer: Module, key: string): Tensor | undefined =>
  (memberOf(layer, key) as Tensor | null)?.to('float32');

class ProgramWriter {
  readonly steps: Step<Tensor>[] = [];
  private readonly widths: number[] = [];
  private readonly modules: Map<string, Module>;
  private readonly family: EncoderFamily<string>;
  private readonly config: EncoderConfig;
  /** The step for each rotation, which blocks share. */
  private readonly angles = new Map<string, number>();
  private readonly highestLevelOf: (layer: string) => number | undefined;

  constructor(
    private readonly model: TextModel,
    quantizesAll: boolean,
  ) {
    this.highestLevelOf = highestLevels(model, quantizesAll);
    this.modules = new Map(model.namedModules({ removeDuplicate: false }));
    this.family = familyOf(model.config, 'encoder');
    this.config = readEncoderConfig(model.config, this.family);
  }

  /** Returns the step's position. */
  private add(step: Step<Tensor>, width: number = this.widths[step.inputs[0]]): number {
    this.steps.push(step);
    this.widths.push(width);
    return this.steps.length - 1;
  }

  private weightOf(
    name: string,
    part: LayerPart,
    suitsInt8: (weight: Tensor) => boolean,
  ): { name: string; weight: Tensor; scales?: Tensor } {
    const layer = present(this.modules.get(name));
    const quantizer = memberOf(layer, SLOTS.weight);
    const isQuantized = quantizer instanceof FakeQuantize;
    const whole = present(floatsOf(layer, 'weight'));
    const weight = rowsOfPart(part, isQuantized ? quantizer.forward(whole) : whole);
    const highest = this.highestLevelOf(name);
    const isRounded = (isQuantized || highest !== undefined) && suitsInt8(weight);
    if (isRounded && dynamicQuantizationOf(this.model)?.four_bit_layers?.includes(name)) {
      const { levels, scales } = fourBitRows(weight);
      return { name, weight: levels.to('int8'), scales: scales.flatten() };
    }
    // Only a Linear's weight is stored in fewer bits.
    return {
      name,
      ...(isRounded ? quantizeRows(weight, layer instanceof Linear ? highest : undefined) : { weight }),
    };
  }

  private linear(owner: string, part: LayerPart, input: number, ending: Ending = {}): number {
    const name = joinName(owner, layerOf(part));
    const stored = this.weightOf(name, part, isWorthInt8);
    const bias = floatsOf(present(this.modules.get(name)), 'bias');
    const step = { ...stored, bias: bias && rowsOfPart(part, bias), postOps: postOpsOf(ending) };
    return this.add({ op: 'linear', inputs: [input], ...step }, stored.weight.size(0));
  }

  /** A norm or a Linear. One that the model lacks changes nothing. */
  private layer(owner: string, name: string | undefined, input: number): number {
    const layer = name === undefined ? undefined : this.modules.get(joinName(owner, name));
    if (name === undefined || !layer || layer instanceof Dropout || layer instanceof Identity) return input;
    if (layer instanceof Linear) return this.linear(owner, name, input);
    if (layer instanceof DenseThen) {
      return this.linear(owner, `${name}.dense`, input, { activation: layer.activation });
    }
    if (!(layer instanceof LayerNorm || layer instanceof RMSNorm)) {
      throw new InputError(
        `The runtime has no step for ${joinName(owner, name)}. Export with --format onnx.`,
      );
    }
    const weight = present(floatsOf(layer, 'weight'));
    const heads = this.widths[input] / weight.numel();
    const rms = layer instanceof RMSNorm || undefined;
    return this.add({
      op: 'norm',
      inputs: [input],
      weight,
      bias: floatsOf(layer, 'bias'),
      epsilon: layer.eps,
      heads,
      rms,
    });
  }

  private pool(pooling: Pooling, input: number): number {
    return this.add({ op: 'pool', pooling, inputs: [input] });
  }

  private embeddings(): number {
    const { encoderName, outerLayers } = this.family;
    const tables = {
      input_ids: outerLayers.words,
      token_type_ids: outerLayers.types,
      positions: outerLayers.positions,
    };
    const wordBits = dynamicQuantizationOf(this.model)?.table_bits ?? 8;
    let total: number | undefined;
    for (const index of keysOf(tables)) {
      const name = joinName(encoderName, tables[index] ?? '');
      if (tables[index] === undefined || !this.modules.has(name)) continue;
      const whole = present(floatsOf(present(this.modules.get(name)), 'weight'));
      const isPacked = wordBits < 8 && index === 'input_ids';
      // The other tables are small, and have a few large values. They are worth rounding only beside packed words.
      const isRounded = index === 'input_ids' || (wordBits < 8 && index === 'positions');
      const parts = isPacked ? packedTableOf(whole, wordBits) : [this.weightOf(name, name, () => isRounded)];
      for (const part of parts) {
        const postOps = postOpsOf({ residual: total });
        total = this.add({ op: 'lookup', inputs: [], name, index, postOps, ...part }, whole.size(1));
      }
    }
    return outerLayers.afterSum.reduce((x, name) => this.layer(encoderName, name, x), present(total));
  }

  private rotated(input: number, rotation: AttentionExtras['rotation']): number {
    if (!rotation) return input;
    const { frequencies, gain } = rotation;
    const angles = getOrAdd(this.angles, JSON.stringify(rotation), () =>
      this.add(
        {
          op: 'angles',
          inputs: [],
          weight: tensor(frequencies),
          postOps: gain === 1 ? [] : [affine(gain, 0)],
        },
        2 * frequencies.length,
      ),
    );
    return this.add({
      op: 'rotary',
      inputs: [input, angles],
      heads: this.widths[input] / this.config.head_width,
    });
  }

  /** With `firstOnly`, only each sequence's first token asks, and comes out. */
  private attention(
    block: string,
    input: number,
    { rotation, ...extras }: AttentionExtras,
    firstOnly: boolean,
  ): number {
    const layers = this.family.blockLayers;
    const x = layers.normsFirst ? this.layer(block, layers.attentionNorm, input) : input;
    const key = this.linear(block, layers.key, x);
    const value = this.linear(block, layers.value, x);
    const asking = firstOnly ? this.pool('first', x) : x;
    const query = this.layer(block, layers.queryNorm, this.linear(block, layers.query, asking));
    // The first token's angles are all 0.
    const inputs = [
      this.rotated(query, firstOnly ? undefined : rotation),
      this.rotated(this.layer(block, layers.keyNorm, key), rotation),
      value,
    ];
    const context = this.add({
      ...extras,
      op: 'attention',
      inputs,
      heads: this.widths[query] / this.config.head_width,
    });
    const kept = x === input ? asking : input;
    const residual = firstOnly && x !== input ? this.pool('first', input) : kept;
    const attended = this.linear(block, layers.attended, context, { residual });
    return layers.normsFirst ? attended : this.layer(block, layers.attentionNorm, attended);
  }

  private feedForward(block: string, input: number): number {
    const layers = this.family.blockLayers;
    const x = layers.normsFirst ? this.layer(block, layers.feedForwardNorm, input) : input;
    const gate = layers.gate === undefined ? undefined : this.linear(block, layers.gate, x);
    const expanded = this.linear(block, layers.expand, x, { activation: activationOf(this.config), gate });
    const output = this.linear(block, layers.contract, expanded, { residual: input });
    return layers.normsFirst ? output : this.layer(block, layers.feedForwardNorm, output);
  }

  private convolution(block: string, { reach, isResidual }: TokenConvolution, input: number): number {
    const around = this.add(
      { op: 'neighbours', inputs: [input], reach },
      (2 * reach + 1) * this.widths[input],
    );
    return this.linear(block, 'dense', around, {
      activation: ACTIVATIONS.relu,
      residual: isResidual ? input : undefined,
    });
  }

  private headStep(step: string | HeadFunction, x: number): number {
    if (typeof step === 'string') return this.layer('', step, x);
    const width = this.widths[x];
    if (step === firstToken) return this.pool('first', x);
    if (step === unitLength) {
      return this.add({
        op: 'norm',
        inputs: [x],
        rms: true,
        weight: full([width], width ** -0.5),
        epsilon: 1e-24 / width,
      });
    }
    if (step.poolings) {
      const inputs = step.poolings.map((pooling) => this.pool(pooling, x));
      return inputs.length === 1 ? inputs[0] : this.add({ op: 'concat', inputs }, inputs.length * width);
    }
    this.steps[x].postOps = [...(this.steps[x].postOps ?? []), ...postOpsOf({ activation: step })];
    return x;
  }

  write(): RuntimeProgram<Tensor> {
    const { model, family, config } = this;
    const encoder = model.getSubmodule(family.encoderName);
    const blocks = blocksOf(model);
    const [first] = model.steps;
    // With a prompt left out, the first token that counts is another.
    const poolsFirst =
      typeof first === 'function' &&
      String(first.poolings) === 'first' &&
      sentenceSettingsIn(model.config).includesPrompt;
    const readsFirstOnly = (first === firstToken || poolsFirst) && family.pooling !== 'last';
    let x = this.embeddings();
    for (const { name, index } of blocks) {
      const block = this.modules.get(name);
      if (block instanceof TokenConvolution) {
        x = this.convolution(name, block, x);
        continue;
      }
      const extras = family.attentionExtras?.(encoder, config, index) ?? {};
      x = this.feedForward(
        name,
        this.attention(name, x, extras, readsFirstOnly && index === blocks.at(-1)?.index),
      );
    }
    x = this.layer(family.encoderName, family.outerLayers.finalNorm, x);
    for (const step of model.steps) x = this.headStep(step, x);

    const outputs = model.taskName ? [...TASKS[model.taskName].head.outputNames] : ['last_hidden_state'];
    const signature = {
      outputs,
      max_tokens: family.maxTokens(config),
      positions_after: family.positionsAfter?.(config),
      skips: skipsIn(model.config),
    };
    return { signature, steps: this.steps, outputs: [{ step: this.steps.length - 1 }] };
  }
}

/** The blocks that the model still has, with their places in the whole list. */
export function blocksOf(model: Module): { name: string; index: number }[] {
  const list = present(abilitiesOf(model).blocks);
  return model
    .getSubmodule(list)
    .namedChildren()
    .flatMap(([key, block]) =>
      block instanceof Identity ? [] : { name: `${list}.${key}`, index: Number(key) },
    );
}

/** With `quantizesAll`, float layers become int8 too. Its tensors belong to the caller's scope. */
export function encoderProgramOf(model: TextModel, quantizesAll: boolean): RuntimeProgram<Tensor> {
  const program = inEvalMode(model, () => new ProgramWriter(model, quantizesAll).write());
  const tier = firstTierOf(model);
  if (!tier) return program;
  const { steps, outputs } = encoderProgramOf(tier.model, quantizesAll);
  const strangeness = Uint8Array.from(tier.strangeness.data() as Float32Array);
  return { ...program, firstTier: { steps, outputs, rule: tier.rule, strangeness } };
}
