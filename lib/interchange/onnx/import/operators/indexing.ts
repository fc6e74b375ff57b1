// Operators that pick elements, or put them, by other tensors.
import { range } from '../../../../common/numbers.js';
import { arange, cat, fullLike, stack, where, zeros } from '../../../../tensor/create.js';
import { call, callForMany } from '../../../../tensor/dispatch.js';
import type { Tensor } from '../../../../tensor/tensor.js';
import type { ImportedNode } from '../node.js';
import { along, axisIn, type Operator, type Operators, type Optional } from './operator.js';
import { pickedFrom } from './shapes.js';

const REDUCTIONS: Partial<Record<string, string>> = {
  add: 'sum',
  mul: 'prod',
  max: 'amax',
  min: 'amin',
  mean: 'mean',
};

/** Negative positions count from the end. */
function fromFront(indices: Tensor, length: number): Tensor {
  const positions = indices.to('int64');
  return where(positions.lt(0), positions.add(length), positions);
}

const gather: Operator = (node, x, indices) => {
  const axis = axisIn(node, x, 0);
  // libtorch would read one position as a number, which a capture cannot follow.
  const positions = indices.ndim === 0 ? indices.unsqueeze(0) : indices;
  const picked = call('index.Tensor', x, [...range(axis).map(() => null), positions.to('int64')]);
  return pickedFrom(x, indices.ndim === 0 ? picked.squeeze(axis) : picked);
};

/** A simpler form of a node whose settings are constants, which more passes know. */
export function withConstant(node: ImportedNode, constants: (Tensor | undefined)[]): Operator | undefined {
  const [, second, third] = constants;
  if (node.op === 'Gather' && second?.ndim === 0) {
    const index = second.item();
    return (_, x) => pickedFrom(x, x.select(axisIn(node, x, 0), index));
  }
  if (node.op === 'Clip' && second?.numel() === 1 && third?.numel() === 1) {
    const [low, high] = [second, third].map((bound) => bound.item());
    return (_, x) => x.clamp(low, high);
  }
  return undefined;
}

function scattered(node: ImportedNode, x: Tensor, axis: number, index: Tensor, updates: Tensor): Tensor {
  const reduction = REDUCTIONS[node.text('reduction', 'none')];
  return reduction
    ? call('scatter_reduce.two', x, axis, index, updates, reduction)
    : x.scatter(axis, index, updates);
}

const scatterElements: Operator = (node, x, indices, updates) => {
  const axis = axisIn(node, x, 0);
  return scattered(node, x, axis, fromFront(indices, x.size(axis)), updates);
};

/** One tensor of positions for each indexed dimension. A single list of coordinates gets a dimension of its own. */
const coordinatesIn = (indices: Tensor): Tensor[] =>
  (indices.ndim === 1 ? indices.unsqueeze(0) : indices).unbind(-1);

const gatherNd: Operator = (node, x, indices) => {
  const coordinates = coordinatesIn(indices);
  const batches = range(node.number('batch_dims', 0)).map((dim) =>
    arange(x.size(dim)).reshape(coordinates[0].shape.map((_, other) => (other === dim ? -1 : 1))),
  );
  const picked = call('index.Tensor', x, [...batches, ...coordinates]);
  return indices.ndim === 1 ? picked.squeeze(0) : picked;
};

const scatterNd: Operator = (node, x, indices, updates) => {
  const coordinates = coordinatesIn(indices);
  const reduction = node.text('reduction', 'none');
  if (reduction === 'none' || reduction === 'add') {
    return call('index_put', x, coordinates, updates, reduction === 'add');
  }
  const places = call('index.Tensor', arange(x.numel()).reshape(x.shape), coordinates);
  return scattered(node, x.flatten(), 0, places.flatten(), updates.flatten()).reshape(x.shape);
};

const oneHot: Operator = (node, indices, depth, values) => {
  const count = Math.trunc(depth.item());
  const isHot = fromFront(indices, count).unsqueeze(-1).eq(arange(count));
  return call(
    'movedim.int',
    where(isHot, values.select(0, 1), values.select(0, 0)),
    -1,
    node.number('axis', -1),
  );
};

const compress: Operator = (node, x, condition) => {
  const positions = condition.nonzero().flatten();
  return node.has('axis')
    ? x.indexSelect(node.number('axis'), positions)
    : x.flatten().indexSelect(0, positions);
};

const reverseSequence: Operator = (node, x, lengths) => {
  const timeAxis = node.number('time_axis', 0);
  const ends = along(lengths, node.number('batch_axis', 1), x);
  const times = along(arange(x.size(timeAxis)), timeAxis, x);
  return x.gather(timeAxis, where(times.lt(ends), ends.sub(times).sub(1), times).expand(x.shape));
};

/** As `[left, top, right, bottom]`, or the same with x and y swapped. */
function cornersOf(boxes: Tensor, isCentred: boolean): Tensor {
  const [first, second] = boxes.chunk(2, -1);
  return isCentred
    ? cat([first.sub(second.div(2)), first.add(second.div(2))], -1)
    : cat([first.minimum(second), first.maximum(second)], -1);
}

const suppression: Operator = (node, boxes, scores, most: Optional, overlap: Optional, least: Optional) => {
  const corners = cornersOf(boxes, node.flag('center_point_box')).unbind(0);
  const limit = Math.min(most?.item() ?? 0, Number.MAX_SAFE_INTEGER);
  const rows = scores.unbind(0).flatMap((classes, image) =>
    classes.unbind(0).map((own, label) => {
      const passing = least && own.gt(least.item()).nonzero().flatten();
      const among = (values: Tensor): Tensor => (passing ? values.indexSelect(0, passing) : values);
      const best = call('torchvision::nms', among(corners[image]), among(own), overlap?.item() ?? 0).slice(
        0,
        0,
        limit,
      );
      const kept = passing ? passing.indexSelect(0, best) : best;
      return stack([fullLike(kept, image), fullLike(kept, label), kept], 1);
    }),
  );
  return rows.length > 0 ? cat(rows) : zeros([0, 3], { dtype: 'int64' });
};

/** ONNX's operators that pick or put elements. */
export const PICKING_OPERATORS: Operators = {
  Gather: gather,
  GatherElements: (node, x, indices) =>
    x.gather(axisIn(node, x, 0), fromFront(indices, x.size(axisIn(node, x, 0)))),
  GatherND: gatherNd,
  Scatter: scatterElements,
  ScatterElements: scatterElements,
  ScatterND: scatterNd,
  NonZero: (_, x) => x.nonzero().t(),
  // Bag i has the rows from `bounds[i]` to `bounds[i + 1]`.
  Bags: (node, rows, bounds) =>
    callForMany(
      'embedding_bag',
      rows,
      arange(rows.size(0)),
      bounds.to('int64'),
      false,
      node.number('mode'),
      false,
      null,
      true,
    )[0],
  OneHot: oneHot,
  Compress: compress,
  ReverseSequence: reverseSequence,
  NonMaxSuppression: suppression,
};
