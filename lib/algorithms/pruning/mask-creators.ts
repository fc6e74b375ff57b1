import { describeValue, InputError } from '../../common/errors.js';
import { checkBetween, checkPositiveInteger, range, roundHalfEven } from '../../common/numbers.js';
import { checkOptions } from '../../common/objects.js';
import { suggest } from '../../common/spelling.js';
import { cat } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { untracked } from '../../tensor/scope.js';
import type { Shape, Tensor } from '../../tensor/tensor.js';

/** `unstructured`, `channel`, `filter`, `block4`, `tensorrt`, `'N:M'`, or a block's `[out, in]`. */
export type MaskType = string | readonly number[];

/** How a group's absolute values make one score. */
export type Grouping = 'mean' | 'max' | 'min' | 'l2';

/** The options of mask creators that prune groups. */
export interface GroupingOptions {
  /** How a group's absolute values make its score; `'mean'` by default. */
  groupingFnName?: Grouping;
}

const GROUPINGS: Record<Grouping, (magnitudes: Tensor, dims: number[]) => Tensor> = {
  mean: (magnitudes, dims) => magnitudes.mean(dims, { keepdim: true }),
  max: (magnitudes, dims) => magnitudes.amax(dims, { keepdim: true }),
  min: (magnitudes, dims) => magnitudes.amin(dims, { keepdim: true }),
  l2: (magnitudes, dims) => magnitudes.norm(2, { dim: dims, keepdim: true }),
};

function pruneLeast(scores: Tensor, sparsity: number): Tensor {
  return call('sparsetorch::magnitude_mask', scores.detach(), roundHalfEven(sparsity * scores.numel()));
}

/**
 * Turns weights, or scores of their shape, into masks: bool tensors that are true where a weight is
 * kept. Exactly `round(sparsity * n)` of n units go, those of least magnitude; of equal ones, the first.
 */
export abstract class PruningMaskCreator {
  /** Throws if tensors of this shape cannot be pruned this way. */
  checkShape(_shape: Shape): void {}

  /** Throws if this kind of mask cannot end at `sparsity`. */
  checkFinalSparsity(_sparsity: number): void {}

  /** One score for each unit that is pruned as a whole. */
  protected unitScores(tensor: Tensor): Tensor {
    return tensor;
  }

  /** From a mask of the units to a mask of the tensor. */
  protected expandMask(unitMask: Tensor, _shape: Shape): Tensor {
    return unitMask;
  }

  createSparsityMask(tensor: Tensor, sparsity: number): Tensor {
    return this.createSparsityMasks([tensor], sparsity)[0];
  }

  /** `sparsity` is one number or one for each tensor. With `globalSparsity`, all compete together. */
  createSparsityMasks(
    tensors: readonly Tensor[],
    sparsity: number | readonly number[],
    options: { globalSparsity?: boolean } = {},
  ): Tensor[] {
    checkOptions('createSparsityMasks', options, ['globalSparsity']);
    const targets = typeof sparsity === 'number' ? tensors.map(() => sparsity) : sparsity;
    if (targets?.length !== tensors.length) {
      throw new InputError(`Give one sparsity, or one for each of ${tensors.length} tensors.`);
    }
    for (const target of targets) checkBetween('sparsity', target, 0, 1);
    for (const tensor of tensors) this.checkShape(tensor.shape);
    if (!options.globalSparsity || tensors.length === 0) {
      return tensors.map((tensor, index) =>
        untracked(() => this.expandMask(pruneLeast(this.unitScores(tensor), targets[index]), tensor.shape)),
      );
    }
    if (new Set(targets).size > 1) throw new InputError('Global sparsity takes one target for all tensors.');
    return untracked(() => {
      const scores = tensors.map((tensor) => this.unitScores(tensor));
      return pruneLeast(cat(scores.map((units) => units.flatten())), targets[0])
        .split(scores.map((units) => units.numel()))
        .map((mask, index) => this.expandMask(mask.view(scores[index].shape), tensors[index].shape));
    });
  }
}

/** Prunes single weights. */
export class UnstructuredPruningMaskCreator extends PruningMaskCreator {}

/** Prunes groups of weights together. A subclass says what the groups are. */
export abstract class GroupedPruningMaskCreator extends PruningMaskCreator {
  readonly groupingFnName: Grouping;

  constructor(options: GroupingOptions = {}) {
    super();
    checkOptions(new.target.name, options, ['groupingFnName']);
    this.groupingFnName = options.groupingFnName ?? 'mean';
    if (!Object.hasOwn(GROUPINGS, this.groupingFnName)) {
      throw new InputError(
        `There is no grouping '${this.groupingFnName}'.${suggest(this.groupingFnName, Object.keys(GROUPINGS))}`,
      );
    }
  }

  /** Reduces `dims` to size 1. */
  protected scoreGroups(tensor: Tensor, dims: number[]): Tensor {
    return dims.length === 0 ? tensor : GROUPINGS[this.groupingFnName](tensor.abs(), dims);
  }
}

function requireRank(shape: Shape, least: number): void {
  if (shape.length >= least) return;
  throw new InputError(
    `this mask type needs ${least} or more dimensions, but the shape is [${shape.join(', ')}]. Leave it out, or use 'unstructured'.`,
  );
}

/** Prunes whole slices: `'filter'` is outputs (dimension 0), `'channel'` inputs (dimension 1). */
export class DimensionPruningMaskCreator extends GroupedPruningMaskCreator {
  readonly dims: readonly number[];

  constructor(dim: 'filter' | 'channel' | number | readonly number[], options?: GroupingOptions) {
    super(options);
    this.dims = typeof dim === 'string' ? [['filter', 'channel'].indexOf(dim)] : [dim].flat();
    if (!this.dims.every((index) => Number.isInteger(index) && index >= 0)) {
      throw new InputError(
        `The dimension must be 'filter', 'channel' or indices from 0, but got ${describeValue(dim)}.`,
      );
    }
  }

  override checkShape(shape: Shape): void {
    requireRank(shape, Math.max(...this.dims) + 1);
  }

  protected override unitScores(tensor: Tensor): Tensor {
    return this.scoreGroups(
      tensor,
      range(tensor.ndim).filter((dim) => !this.dims.includes(dim)),
    );
  }

  protected override expandMask(unitMask: Tensor, shape: Shape): Tensor {
    return unitMask.expand(shape).contiguous();
  }
}

/** Prunes blocks of `[out, in]` weights, at each kernel position apart. -1 is a whole dimension. */
export class BlockPruningMaskCreator extends GroupedPruningMaskCreator {
  constructor(
    readonly blockShape: readonly number[],
    options?: GroupingOptions,
  ) {
    super(options);
    if (
      blockShape?.length !== 2 ||
      !blockShape.every((size) => size === -1 || (Number.isInteger(size) && size > 0))
    ) {
      throw new InputError(`A block is [out, in], each above 0 or -1, but got [${String(blockShape)}].`);
    }
  }

  private blockFor(shape: Shape): number[] {
    return this.blockShape.map((size, dim) => (size === -1 ? shape[dim] : size));
  }

  override checkShape(shape: Shape): void {
    requireRank(shape, 2);
    if (this.blockFor(shape).every((size, dim) => shape[dim] % size === 0)) return;
    throw new InputError(
      `the block [${this.blockShape.join(', ')}] does not divide the shape [${shape.join(', ')}]. Choose another block, or leave this layer out.`,
    );
  }

  protected override unitScores(tensor: Tensor): Tensor {
    const [rows, columns] = this.blockFor(tensor.shape);
    return this.scoreGroups(
      tensor.reshape(tensor.size(0) / rows, rows, tensor.size(1) / columns, columns, -1),
      [1, 3],
    );
  }

  protected override expandMask(unitMask: Tensor, shape: Shape): Tensor {
    const [rows, columns] = this.blockFor(shape);
    return unitMask.expand(-1, rows, -1, columns, -1).reshape(shape).contiguous();
  }
}

/** `block4`: four adjacent inputs. Where four does not divide them, the last block is shorter. */
class FourBlockPruningMaskCreator extends GroupedPruningMaskCreator {
  override checkShape(shape: Shape): void {
    requireRank(shape, 2);
  }

  protected override unitScores(tensor: Tensor): Tensor {
    const [outputs, inputs] = tensor.shape;
    const parts = tensor.split([inputs - (inputs % 4), inputs % 4], 1).filter((part) => part.numel() > 0);
    const blocks = parts.map((part) =>
      part.reshape(outputs, Math.ceil(part.size(1) / 4), Math.min(4, part.size(1)), -1),
    );
    return cat(
      blocks.map((block) => this.scoreGroups(block, [2])),
      1,
    );
  }

  protected override expandMask(unitMask: Tensor, shape: Shape): Tensor {
    return unitMask.expand(-1, -1, 4, -1).flatten(1, 2).narrow(1, 0, shape[1]).reshape(shape).contiguous();
  }
}

/** Keeps `n` of every `m` adjacent inputs. Below that sparsity, the least of the others go first. */
export class NMPruningMaskCreator extends PruningMaskCreator {
  /** `1 - n / m`. */
  readonly sparsity: number;

  constructor(
    readonly n: number = 2,
    readonly m: number = 4,
  ) {
    super();
    if (checkPositiveInteger('N', n) >= checkPositiveInteger('M', m)) {
      throw new InputError(`N:M needs N below M, but got ${n}:${m}.`);
    }
    this.sparsity = 1 - n / m;
  }

  override checkShape(shape: Shape): void {
    requireRank(shape, 2);
    if (shape[1] % this.m === 0) return;
    throw new InputError(
      `${this.n}:${this.m} needs a multiple of ${this.m} inputs, but the shape is [${shape.join(', ')}]. Leave this layer out.`,
    );
  }

  /** Two decimals are enough to name a ratio such as 1:3. */
  private isFull(sparsity: number): boolean {
    return Math.abs(sparsity - this.sparsity) < 0.005;
  }

  override checkFinalSparsity(sparsity: number): void {
    if (!this.isFull(sparsity)) {
      throw new InputError(`${this.n}:${this.m} means a sparsity of ${this.sparsity}, but got ${sparsity}.`);
    }
  }

  override createSparsityMasks(
    tensors: readonly Tensor[],
    sparsity: number | readonly number[],
    options?: { globalSparsity?: boolean },
  ): Tensor[] {
    const exact = (target: number): number => {
      if (target > this.sparsity) this.checkFinalSparsity(target);
      return this.isFull(target) ? this.sparsity : target;
    };
    return super.createSparsityMasks(
      tensors,
      typeof sparsity === 'number' ? exact(sparsity) : sparsity.map(exact),
      options,
    );
  }

  protected override unitScores(tensor: Tensor): Tensor {
    const groups = tensor.abs().reshape(tensor.size(0), tensor.size(1) / this.m, this.m, -1);
    const kept = groups.sort({ dim: 2 }).indices.slice(2, this.m - this.n);
    return groups.scatter(2, kept, Infinity).reshape(tensor.shape);
  }
}

const NAMED_MASK_TYPES: Record<string, (options?: GroupingOptions) => PruningMaskCreator> = {
  unstructured: () => new UnstructuredPruningMaskCreator(),
  channel: (options) => new DimensionPruningMaskCreator('channel', options),
  filter: (options) => new DimensionPruningMaskCreator('filter', options),
  block4: (options) => new FourBlockPruningMaskCreator(options),
  tensorrt: () => new NMPruningMaskCreator(2, 4),
};

/** The creator for a recipe's `mask_type`. */
export function loadMaskCreator(maskType: MaskType, options?: GroupingOptions): PruningMaskCreator {
  if (typeof maskType !== 'string') return new BlockPruningMaskCreator(maskType, options);
  if (Object.hasOwn(NAMED_MASK_TYPES, maskType)) return NAMED_MASK_TYPES[maskType](options);
  const ratio = /^(\d+):(\d+)$/.exec(maskType);
  if (ratio) return new NMPruningMaskCreator(Number(ratio[1]), Number(ratio[2]));
  throw new InputError(
    `There is no mask type '${maskType}'.${suggest(maskType, [...Object.keys(NAMED_MASK_TYPES), '2:4', '[1, 4]'])}`,
  );
}
