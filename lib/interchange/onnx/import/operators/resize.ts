// Resizing and sampling.
import { InputError } from '../../../../common/errors.js';
import { range, sum } from '../../../../common/numbers.js';
import { tensor } from '../../../../tensor/create.js';
import { call } from '../../../../tensor/dispatch.js';
import { isFloat } from '../../../../tensor/dtype.js';
import { numbersOf, type Tensor } from '../../../../tensor/tensor.js';
import type { ImportedNode } from '../node.js';
import { along, type Operator, type Operators, type Optional } from './operator.js';

/** One axis of a resize. `region` is the part that is cropped to, as shares of its length. */
interface Axis {
  from: number;
  to: number;
  scale: number;
  region: number[];
}

/** Where a result's position lies in the input, by `coordinate_transformation_mode`. */
const SOURCES: Partial<Record<string, (at: number, axis: Axis) => number>> = {
  asymmetric: (at, { scale }) => at / scale,
  half_pixel: (at, { scale }) => (at + 0.5) / scale - 0.5,
  half_pixel_symmetric: (at, { from, to, scale }) =>
    (from / 2) * (1 - to / (from * scale)) + (at + 0.5) / scale - 0.5,
  pytorch_half_pixel: (at, { to, scale }) => (to > 1 ? (at + 0.5) / scale - 0.5 : 0),
  tf_half_pixel_for_nn: (at, { scale }) => (at + 0.5) / scale,
  align_corners: (at, { from, to }) => (to > 1 ? (at * (from - 1)) / (to - 1) : 0),
  tf_crop_and_resize: (at, { from, to, region: [start, end] }) =>
    (from - 1) * (start + (end - start) * (to > 1 ? at / (to - 1) : 0.5)),
};

const NEAREST: Partial<Record<string, (source: number) => number>> = {
  floor: Math.floor,
  ceil: Math.ceil,
  round_prefer_ceil: Math.round,
  round_prefer_floor: (source) => -Math.round(-source),
};

/** Keys' cubic, at a distance. */
function cubic(distance: number, a: number): number {
  if (distance <= 1) return ((a + 2) * distance - (a + 3)) * distance ** 2 + 1;
  return distance < 2 ? ((a * distance - 5 * a) * distance + 8 * a) * distance - 4 * a : 0;
}

/** Before opset 11, there was one way to place positions. */
const centresOf = (node: ImportedNode): string =>
  node.text('coordinate_transformation_mode', node.opset < 11 ? 'asymmetric' : 'half_pixel');
const roundingOf = (node: ImportedNode): string =>
  node.text('nearest_mode', node.opset < 11 ? 'floor' : 'round_prefer_floor');

function known<Found>(table: Partial<Record<string, Found>>, name: string): Found {
  const found = table[name];
  if (found) return found;
  throw new InputError(`there is no mode '${name}'.`);
}

/** The input's positions that one result is made of, and their weights. */
function tapsAt(
  node: ImportedNode,
  source: number,
  { from, scale }: Axis,
): { positions: number[]; weights: number[] } {
  const mode = node.text('mode', 'nearest');
  if (mode === 'nearest') return { positions: [known(NEAREST, roundingOf(node))(source)], weights: [1] };
  const squeeze = node.flag('antialias') ? Math.min(1, scale) : 1;
  const reach = Math.ceil((mode === 'cubic' ? 2 : 1) / squeeze);
  const positions = range(2 * reach).map((tap) => Math.floor(source) - reach + 1 + tap);
  const weights = positions.map((position) => {
    const distance = Math.abs(position - source) * squeeze;
    if (node.flag('exclude_outside') && (position < 0 || position >= from)) return 0;
    return mode === 'cubic'
      ? cubic(distance, node.number('cubic_coeff_a', -0.75))
      : Math.max(0, 1 - distance);
  });
  return { positions, weights: weights.map((weight) => weight / sum(weights)) };
}

function resizedAlong(node: ImportedNode, x: Tensor, dim: number, axis: Axis): Tensor {
  const sources = range(axis.to).map((at) => known(SOURCES, centresOf(node))(at, axis));
  const taps = sources.map((source) => tapsAt(node, source, axis));
  const terms = range(taps[0]?.positions.length ?? 1).map((tap) => {
    const positions = taps.map((own) => Math.max(0, Math.min(axis.from - 1, own.positions[tap])));
    const picked = x.indexSelect(dim, tensor(positions, { dtype: 'int64', device: x.device }));
    if (taps[0]?.positions.length === 1) return picked;
    return picked.mul(
      along(
        tensor(
          taps.map(({ weights }) => weights[tap]),
          { dtype: x.dtype, device: x.device },
        ),
        dim,
        x,
      ),
    );
  });
  return terms.reduce((a, b) => a.add(b));
}

/** libtorch's operator for the usual cases, which is faster and follows any size. */
function byLibtorch(node: ImportedNode, x: Tensor, axes: Axis[], isByScales: boolean): Tensor | undefined {
  const sides = axes.slice(2);
  if (
    x.ndim !== 4 ||
    !isFloat(x.dtype) ||
    node.flag('antialias') ||
    axes.slice(0, 2).some(({ scale }) => scale !== 1)
  ) {
    return undefined;
  }
  const [size, factors] = isByScales
    ? [null, sides.map(({ scale }) => scale)]
    : [sides.map(({ to }) => to), null];
  const mode = node.text('mode', 'nearest');
  const centres = centresOf(node);
  const isCentred =
    centres === 'half_pixel' || (centres === 'pytorch_half_pixel' && sides.every(({ to }) => to > 1));
  if (mode === 'nearest') {
    const repeats =
      isCentred &&
      roundingOf(node).startsWith('round') &&
      sides.every(({ scale }) => Number.isInteger(scale));
    const isFloored = centres === 'asymmetric' && roundingOf(node) === 'floor';
    return isFloored || repeats ? call('upsample_nearest2d.vec', x, size, factors) : undefined;
  }
  const isUsualCubic = node.number('cubic_coeff_a', -0.75) === -0.75 && !node.flag('exclude_outside');
  if ((!isCentred && centres !== 'align_corners') || (mode === 'cubic' && !isUsualCubic)) return undefined;
  return call(`upsample_bi${mode}2d.vec`, x, size, !isCentred, factors);
}

function axesOf(node: ImportedNode, x: Tensor, roi: number[], scales: number[], sizes: number[]): Axis[] {
  const dims = node.numbers('axes', range(x.ndim)).map((dim) => (dim + x.ndim) % x.ndim);
  const policy = node.text('keep_aspect_ratio_policy', 'stretch');
  const ratios = sizes.map((size, at) => size / x.size(dims[at]));
  const common =
    policy === 'stretch' ? undefined : (policy === 'not_larger' ? Math.min : Math.max)(...ratios);
  return x.shape.map((from, dim) => {
    const at = dims.indexOf(dim);
    if (at < 0) return { from, to: from, scale: 1, region: [0, 1] };
    const region = roi.length > 0 ? [roi[at], roi[dims.length + at]] : [0, 1];
    if (sizes.length === 0) return { from, region, scale: scales[at], to: Math.floor(from * scales[at]) };
    return { from, region, scale: common ?? ratios[at], to: common ? Math.round(common * from) : sizes[at] };
  });
}

const resize: Operator = (node, x, ...given: Optional[]) => {
  const lists = given.map((list) => (list ? numbersOf(list) : []));
  const [roi = [], scales = node.numbers('scales', []), sizes = []] =
    node.opset < 11 ? [[], ...lists] : lists;
  const crops = centresOf(node) === 'tf_crop_and_resize';
  const axes = axesOf(node, x, crops ? roi : [], scales, sizes);
  const usual = byLibtorch(node, x, axes, sizes.length === 0);
  if (usual) return usual;
  const floats = isFloat(x.dtype) ? x : x.to('float32');
  const resized = axes.reduce(
    (own, axis, dim) => (axis.scale === 1 && !crops ? own : resizedAlong(node, own, dim, axis)),
    floats,
  );
  const withOutside = (own: Tensor, axis: Axis, dim: number): Tensor => {
    const sources = range(axis.to).map((at) => known(SOURCES, centresOf(node))(at, axis));
    const isOutside = tensor(
      sources.map((source) => source < 0 || source > axis.from - 1),
      { device: x.device },
    );
    return own.maskedFill(along(isOutside, dim, own), node.number('extrapolation_value', 0));
  };
  return (crops ? axes.reduce(withOutside, resized) : resized).to(x.dtype);
};

const gridSample: Operator = (node, x, grid) => {
  const mode = ['linear', 'nearest', 'cubic'].indexOf(node.text('mode', 'linear').replace(/^bi/, ''));
  const padding = ['zeros', 'border', 'reflection'].indexOf(node.text('padding_mode', 'zeros'));
  return call('grid_sampler', x, grid, mode, padding, node.flag('align_corners'));
};

/** ONNX's resizing and sampling. */
export const RESIZING_OPERATORS: Operators = {
  Resize: resize,
  Upsample: resize,
  GridSample: gridSample,
  AffineGrid: (node, theta, size) =>
    call('affine_grid_generator', theta, numbersOf(size), node.flag('align_corners')),
};
