import { intercept } from '../../nn/hooks.js';
import type { Module } from '../../nn/module.js';
import { withQuantizers } from '../../nn/quantizer-mode.js';
import { untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';

export interface Watch {
  layers: readonly Module[];
  /** Gets each layer's input, for every batch. */
  see(layer: Module, input: Tensor): void;
  /** Changes a layer once it has seen all its inputs. */
  finish?(layer: Module): void;
}

/** The part of a model that is in memory, with the calibration batches as they reach it. */
export class Block {
  /** Of the last pass, while no weight has changed in a way that matters to later blocks. */
  private outputs: unknown[] | undefined;

  constructor(
    readonly model: Module,
    readonly modules: readonly [name: string, module: Module][],
    private readonly batches: readonly (() => unknown)[],
    /** True when each layer runs once a batch, and what the block gives is wanted. */
    private readonly isSequential: boolean = false,
  ) {}

  /** Runs the batches in float. */
  calibrate(watch: Watch): void {
    // With one batch, a layer can change before it runs. One pass then does for two, and each layer
    // is fitted to what the compressed ones before it really give.
    const finishesInPassing = this.isSequential && this.batches.length === 1;
    const unfinished = new Set(watch.layers);
    const finish = (layer: Module): void =>
      void (unfinished.delete(layer) && untracked(() => watch.finish?.(layer)));
    const hooks = watch.layers.map((layer) =>
      intercept(layer, 'before', (_, inputs, next) => {
        untracked(() => watch.see(layer, inputs[0] as Tensor));
        if (finishesInPassing) finish(layer);
        return next(...inputs);
      }),
    );
    try {
      this.outputs = this.batches.map((run) =>
        untracked(() =>
          withQuantizers('bypassed', () => ((output) => (this.isSequential ? output : undefined))(run())),
        ),
      );
    } finally {
      for (const hook of hooks) hook.remove();
    }
    if (watch.finish && !finishesInPassing) this.outputs = undefined;
    for (const layer of unfinished) finish(layer);
  }

  /** What each batch becomes, for the next block. */
  results(): unknown[] {
    if (!this.outputs) this.calibrate({ layers: [], see: () => undefined });
    return this.outputs ?? [];
  }
}
