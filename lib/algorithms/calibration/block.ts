import { intercept } from '../../nn/hooks.js';
import type { Module } from '../../nn/module.js';
import { joinName } from '../../nn/names.js';
import { withQuantizers } from '../../nn/quantizer-mode.js';
import { untracked } from '../../tensor/scope.js';
import { asTensor, type Tensor } from '../../tensor/tensor.js';
import type { Quantizable } from '../quantization/attach.js';

/** What to do with some layers' inputs during a calibration pass. */
export interface Watch {
  layers: readonly Module[];
  /** Gets each layer's input, for every batch. */
  see(layer: Module, input: Tensor): void;
  /** Changes a layer once it has seen all its inputs. */
  finish?(layer: Module): void;
}

/** These modules of a model and all below them, by their full names. */
export function modulesUnder(model: Module, roots: readonly string[]): [name: string, module: Quantizable][] {
  return roots.flatMap((root) =>
    model
      .getSubmodule(root)
      .namedModules()
      .map(([name, module]): [string, Module] => [name ? joinName(root, name) : root, module]),
  );
}

/** The part of a model that is in memory, with the calibration batches as they reach it. */
export class Block {
  /** Of the last pass, while no weight has changed in a way that matters to later blocks. */
  private outputs: unknown[] | undefined;

  constructor(
    readonly model: Module,
    /** The names of its top modules; `''` is the whole model. */
    private readonly roots: readonly string[],
    private readonly batches: readonly (() => unknown)[],
    /** True when each layer runs once a batch, and what the block gives is wanted. */
    readonly isSequential: boolean = false,
  ) {}

  /** As they are now: a modifier may have removed some. */
  get modules(): [name: string, module: Quantizable][] {
    return modulesUnder(this.model, this.roots);
  }

  get batchCount(): number {
    return this.batches.length;
  }

  /** One batch, in float. */
  run(batch: number): unknown {
    return withQuantizers('bypassed', this.batches[batch]);
  }

  /** Tells it of a change that alters what it gives. */
  forgetResults(): void {
    this.outputs = undefined;
  }

  /** Runs the batches in float. */
  calibrate(watch: Watch): void {
    // With one batch, a layer can change before it runs. One pass then does for two, and each layer
    // is fitted to what the compressed ones before it really give.
    const finishesInPassing = this.isSequential && this.batches.length === 1;
    const unfinished = new Set(watch.layers);
    const finish = (layer: Module): void => {
      if (unfinished.delete(layer)) untracked(() => watch.finish?.(layer));
    };
    const hooks = watch.layers.map((layer) =>
      intercept(layer, 'before', (_, inputs, next) => {
        untracked(() => watch.see(layer, asTensor(inputs[0])));
        if (finishesInPassing) finish(layer);
        return next(...inputs);
      }),
    );
    try {
      this.outputs = this.batches.map((run) =>
        untracked(() => {
          const output = withQuantizers('bypassed', run);
          return this.isSequential ? output : undefined;
        }),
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
