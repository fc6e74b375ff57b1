import type { Module } from '../../nn/module.js';
import { type Config, inputShapeIn, numberIn } from '../../runtime/format/config.js';
import type { Shape } from '../../tensor/tensor.js';

/** The shape of the first stored tensor whose name matches. */
export type FindShape = (pattern: RegExp) => Shape | undefined;

/** An architecture of image classifiers. */
export interface VisionFamily {
  kind: 'vision';
  modelType: string;
  /** With random weights. */
  create(config: Config): Module;
  /** From a name in a file to the model's; `undefined` drops the tensor. */
  rename?: (name: string) => string | undefined;
  /** True if a bare state dict is of this family. */
  recognizes?(shapeOf: FindShape): boolean;
}

/** What a config says of a classifier's classes and images. */
export function imageOptions(config: Config): { numClasses?: number; inChannels?: number } {
  return { numClasses: numberIn(config, 'num_labels'), inChannels: inputShapeIn(config)?.[0] };
}
