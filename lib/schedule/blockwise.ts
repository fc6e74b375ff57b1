import { Block } from '../algorithms/calibration/block.js';
import { settleQuantizers } from '../algorithms/calibration/scales.js';
import { InputError, memberOf } from '../common/errors.js';
import { runModel } from '../nn/inputs.js';
import { inEvalMode, type Module } from '../nn/module.js';
import type { ModifierContext } from './context.js';
import type { Modifier } from './modifier.js';

/** A modifier that can work on one block of a model at a time, with no training. */
export interface BlockwiseModifier extends Modifier {
  readonly isBlockwise: boolean;
  readonly needsData: boolean;
  /** Attaches quantizers. Every modifier does this before any compresses, and it needs no weights. */
  prepare(model: Module): void;
  /** True if it would change this module's weight. */
  changes(name: string, module: Module): boolean;
  compress(block: Block): void;
}

/** True for a modifier that can work a block at a time. */
export function isBlockwise(modifier: Modifier): modifier is BlockwiseModifier {
  return memberOf(modifier, 'isBlockwise') === true;
}

/** Runs each modifier on the block, then fixes its quantizers' scales. */
export function compressBlock(block: Block, modifiers: readonly BlockwiseModifier[]): void {
  for (const modifier of modifiers) modifier.compress(block);
  settleQuantizers(block);
}

/** Runs modifiers on a model that is all in memory, as one block. */
export function compressWhole(
  modifiers: readonly BlockwiseModifier[],
  { model, calibrationData = [] }: Pick<ModifierContext, 'model' | 'calibrationData'>,
): void {
  const batches = [...calibrationData].map((inputs) => () => runModel(model, inputs));
  const wanting = modifiers.find((modifier) => modifier.needsData);
  if (wanting && batches.length === 0) {
    throw new InputError(
      `${wanting.type} needs calibration data. Pass a dataset, or calibrationData to apply().`,
    );
  }
  for (const modifier of modifiers) modifier.prepare(model);
  inEvalMode(model, () => compressBlock(new Block(model, model.namedModules(), batches), modifiers));
}
