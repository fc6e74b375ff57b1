import { SmoothQuantModifier } from './smoothquant.js';

/** From FPTQ (Li et al., 2023): smoothing that shrinks each activation's range `r` to `log2(2 + r)`. */
export class LogarithmicEqualizationModifier extends SmoothQuantModifier {
  protected override get isLogarithmic(): boolean {
    return true;
  }
}
