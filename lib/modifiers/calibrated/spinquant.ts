import { z } from 'zod';
import type { Block } from '../../algorithms/calibration/block.js';
import { rotateInputs, rotateOutputs, widestHadamard } from '../../algorithms/calibration/hadamard.js';
import type { Weighted } from '../../algorithms/calibration/mappings.js';
import { present } from '../../common/objects.js';
import { hasClass } from '../../match/modules.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import { splitName } from '../../nn/names.js';
import { provenanceOf } from '../../nn/provenance.js';
import { numberIn } from '../../runtime/format/config.js';
import type { ModifierContext } from '../../schedule/context.js';
import { discarding } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { RotatingModifier } from './rotating.js';

/** Each norm, with the layers that read it, by their names beside it. */
const READERS: [norm: RegExp, readers: RegExp][] = [
  [/input_layernorm$/, /\.(q|k|v|qkv)_proj$/],
  [/post_attention_layernorm$/, /\.((gate|up|gate_up)_proj|w1|w3|gate)$/],
  [/^model\.norm$/, /^lm_head$/],
];
const WRITERS = /\.(o_proj|down_proj|w2)$/;

/** SpinQuant (Liu et al., 2025), with fixed rotations that are folded into the weights: `R1` of the residual stream, `R2` of each head's values. */
export class SpinQuantModifier extends RotatingModifier.with({
  /** `R1` rotates the residual stream, and `R2` each head's values. */
  rotations: z.array(z.enum(['R1', 'R2'])).default(['R1', 'R2']),
}) {
  protected readonly usualType = 'hadamard';

  override initialize({ model }: ModifierContext): void {
    const named = model.namedModules();
    const isLikeLlama =
      abilitiesOf(model).staging &&
      named.some(([name, norm]) => name === 'model.norm' && !abilitiesOf(norm).gainOffset);
    if (!isLikeLlama) {
      this.fail(
        [],
        'it needs a language model whose only norms are RMSNorms before its layers, as Llama has.',
      );
    }
    this.blockSizeFor((model.getSubmodule('lm_head') as Weighted).weight.size(1));
  }

  /** @internal */
  override changes(_name: string, module: Module): boolean {
    return this.rotations.includes('R1') && hasClass(module, /^(Linear|Embedding)$/);
  }

  /** A norm without gains commutes with a rotation, so the gains go to its readers. */
  private rotateStream(layers: [string, Weighted][]): void {
    const rotationOf = (width: number): Tensor => this.matrixOf(this.blockSizeFor(width));
    for (const [name, layer] of layers) {
      const readers = READERS.find(([norm]) => norm.test(name))?.[1];
      const scope = name === 'model.norm' ? '' : `${splitName(name)[0]}.`;
      discarding(() => {
        if (name.endsWith('embed_tokens')) rotateInputs(layer.weight, rotationOf(layer.weight.size(1)));
        if (WRITERS.test(name)) rotateOutputs(layer.weight, layer.bias, rotationOf(layer.weight.size(0)));
        if (!readers) return;
        const matrix = rotationOf(layer.weight.size(0));
        for (const [other, { weight }] of layers) {
          if (other.startsWith(scope) && readers.test(other)) rotateInputs(weight.mul_(layer.weight), matrix);
        }
        layer.weight.fill_(1);
      });
    }
  }

  private rotateValues(layers: [string, Weighted][], model: Module): void {
    const config = provenanceOf(model).config ?? {};
    const heads = numberIn(config, 'num_attention_heads') ?? 1;
    for (const [name, output] of layers.filter(([own]) => own.endsWith('.o_proj'))) {
      const attention: Module & { v_proj?: Weighted; qkv_proj?: Weighted } = model.getSubmodule(
        splitName(name)[0],
      );
      const { weight, bias } = present(attention.v_proj ?? attention.qkv_proj);
      const headWidth = output.weight.size(1) / heads;
      const values = headWidth * (numberIn(config, 'num_key_value_heads') ?? heads);
      discarding(() => {
        const matrix = this.matrixOf(widestHadamard(headWidth));
        rotateOutputs(weight.slice(0, -values), bias?.slice(0, -values), matrix);
        rotateInputs(output.weight, matrix);
      });
    }
  }

  /** @internal */
  transform(block: Block): void {
    const layers = block.modules.filter(([, layer]) => layer.weight) as [string, Weighted][];
    const weightOf = (name: string): unknown => layers.find(([own]) => own === name)?.[1].weight;
    if (this.rotations.includes('R1')) {
      if (weightOf('lm_head') && weightOf('lm_head') === weightOf('model.embed_tokens')) {
        this.fail([], 'the head shares its weight with the embedding. Use oneshot(), which parts them.');
      }
      this.rotateStream(layers);
    }
    if (this.rotations.includes('R2')) this.rotateValues(layers, block.model);
  }
}
