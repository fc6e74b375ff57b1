import { z } from 'zod';
import { ACTIVATION_PENALTIES } from '../../algorithms/pruning/activations.js';
import { sparsityOf } from '../../algorithms/pruning/masks.js';
import { keysOf, toList } from '../../common/objects.js';
import { Taps } from '../../nn/taps.js';
import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import type { ModifierState } from '../../schedule/modifier.js';
import type { Tensor } from '../../tensor/tensor.js';
import { LayerModifier } from '../layer-modifier.js';

/** Adds `alpha` times a penalty on layers' activations, over the batch size, to the loss; `hs` is square Hoyer (Kurtz et al., 2020). */
export class ASRegModifier extends LayerModifier.with({
  /** The layers whose activations are penalised. */
  layers: setting.names,
  /** The penalty's weight: one for all, or one for each entry of `layers`. */
  alpha: z.union([setting.nonNegative, z.array(setting.nonNegative)]),
  /** The penalty. */
  regFunc: z.enum(keysOf(ACTIVATION_PENALTIES)).default('l1'),
  /** Whether it is on a layer's input or on its output. */
  regTens: z.enum(['inp', 'out']).default('inp'),
  /** Divides the penalty by the number of layers. */
  layerNormalized: false,
}) {
  private alphas: number[] = [];
  private taps: Taps | undefined;

  protected override check(): void {
    if (Array.isArray(this.alpha) && this.alpha.length !== toList(this.layers).length) {
      this.fail(['alpha'], "a list in 'alpha' needs one number for each entry of 'layers'.");
    }
  }

  override initialize({ model }: ModifierContext): void {
    const found = this.findLayers(model, this.layers, 'layers');
    this.found = found.flat();
    this.alphas = found.flatMap((layers, index) =>
      layers.map(() => (Array.isArray(this.alpha) ? this.alpha[index] : this.alpha)),
    );
  }

  override start({ model }: ModifierContext): void {
    this.taps = new Taps(
      model,
      this.found.map(([, layer]) => layer),
      this.regTens === 'inp' ? 'input' : 'output',
    );
  }

  override lossUpdate(loss: Tensor, context: ModifierContext): Tensor {
    const activations = this.taps?.take() ?? [];
    const divisor = this.layerNormalized ? activations.length : 1;
    const terms = activations.flatMap((calls, index) =>
      calls.map((x) => ACTIVATION_PENALTIES[this.regFunc](x).mul(this.alphas[index] / x.size(0) / divisor)),
    );
    context.log('activation_sparsity', () => sparsityOf(activations.flat()));
    return terms.reduce((total, term) => total.add(term), loss);
  }

  override end(): void {
    this.taps?.remove();
  }

  override finalize(): void {
    this.end();
  }

  override loadStateDict(_state: ModifierState, context: ModifierContext): void {
    if (context.progress < 1) this.start(context);
  }
}
