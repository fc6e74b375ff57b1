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
  /** The most sequences that it wants in a batch. */
  readonly sequencesInBatch?: number;
  /** Set if it must see every block of the unchanged model before it compresses the first. */
  readonly survey?: (block: Block) => void;
  /** Changes the basis that a block works in, before any modifier runs it. */
  transform?(block: Block): void;
  compress(block: Block): void;
}

/** True for a modifier that can work a block at a time. */
export function isBlockwise(modifier: Modifier): modifier is BlockwiseModifier {
  return memberOf(modifier, 'isBlockwise') === true;
}

/** Runs each modifier on the block, then fixes its quantizers' scales. */
export function compressBlock(block: Block, modifiers: readonly BlockwiseModifier[]): void {
  for (const modifier of modifiers) modifier.transform?.(block);
  for (const modifier of modifiers) modifier.compress(block);
  settleQuantizers(block);
}

/** Runs modifiers on a model that is all in memory, as one block. */
export function compressWhole(
  modifiers: readonly BlockwiseModifier[],
  { model, calibrationData = [] }: Pick<ModifierContext, 'model' | 'calibrationData'>,
  isPrepared: boolean = false,
): void {
  const batches = [...calibrationData].map((inputs) => () => runModel(model, inputs));
  const wanting = modifiers.find((modifier) => modifier.needsData);
  if (wanting && batches.length === 0) {
    throw new InputError(
      `${wanting.type} needs calibration data. Pass a dataset, or calibrationData to apply().`,
    );
  }
  if (!isPrepared) for (const modifier of modifiers) modifier.prepare(model);
  inEvalMode(model, () => {
    const block = new Block(model, [''], batches);
    for (const modifier of modifiers) modifier.survey?.(block);
    compressBlock(block, modifiers);
  });
}
