import { abilitiesOf } from '../nn/abilities.js';
import { hasOwnForward } from '../nn/hooks.js';
import type { Module } from '../nn/module.js';

/**
 * The model that `compile` works on: a copy, or the model itself where no copy can run.
 *
 * A copy lacks a class's `#private` fields, which nothing can list. Their first use throws a TypeError,
 * and the original then takes over.
 */
export class Snapshot {
  /** Whether the plain model leaves padding out. */
  readonly skipsPadding: boolean;
  /** Gives the model that was copied. */
  private original: () => Module | undefined;

  /** Without `original`, it takes `model` itself. */
  constructor(
    private model: Module,
    original?: Module,
  ) {
    this.skipsPadding = abilitiesOf(model).skipsPadding ?? false;
    this.original = () => original;
  }

  /** A `forward` that is a property is bound to the original, so such a model is not copied. */
  static of(model: Module): Snapshot {
    return model.modules().some(hasOwnForward)
      ? new Snapshot(model)
      : new Snapshot(model.clone().eval(), model);
  }

  /** Runs `work` on the model. */
  use<Result>(work: (model: Module) => Result): Result {
    const original = this.original();
    if (!original) return work(this.model);
    try {
      const result = work(this.model);
      // The copy runs, so the original's weights need not stay in memory for it.
      this.original = weakly(original);
      return result;
    } catch (error) {
      if (!(error instanceof TypeError)) throw error;
      const result = work(original);
      this.model = original;
      this.original = () => undefined;
      return result;
    }
  }
}

function weakly(model: Module): () => Module | undefined {
  const reference = new WeakRef(model);
  return () => reference.deref();
}
