// PyTorch writes an EmbeddingBag as a loop over the batch, which is slow and ties an export to one batch size.
import type { Constants } from './constants.js';
import { type ImportedGraph, type ImportedNode, Links } from './node.js';

const MODES: Partial<Record<string, number>> = { ReduceSum: 0, ReduceMean: 1, ReduceMax: 2 };

/** The value that a node reduces along its first axis. */
function reducedBy(node: ImportedNode | undefined, constants: Constants): string | undefined {
  const axes = node?.has('axes') ? String(node.numbers('axes')) : String(constants.number(node?.inputs[1]));
  return axes === '0' ? node?.inputs[0] : undefined;
}

/** The TorchScript exporter's: round i gives `reduce(table[ids[bounds[i]:bounds[1:][i]]])`. */
export function bagsByCount(
  loop: ImportedNode,
  links: Links,
  constants: Constants,
): ImportedNode[] | undefined {
  const [body] =
    loop.op === 'Loop' && loop.outputs.length === 1 && loop.inputs.length === 2 ? loop.bodies : [];
  if (!body) return undefined;
  const inner = new Links(body);
  const reduction = inner.madeBy(body.outputs[1], ...Object.keys(MODES));
  const lookup = inner.madeBy(reducedBy(reduction, constants), 'Gather');
  const [ids, ...limits] = inner.madeBy(lookup?.inputs[1], 'Slice')?.inputs ?? [];
  const [bounds, ends] = limits.slice(0, 2).map((limit) => {
    const pick = inner.madeBy(inner.madeBy(limit, 'Unsqueeze')?.inputs[0], 'Gather');
    return pick?.inputs[1] === body.inputs[0] ? pick.inputs[0] : undefined;
  });
  const shift = links.madeBy(ends, 'Slice');
  const isShifted =
    bounds !== undefined && shift?.inputs[0] === bounds && constants.number(shift.inputs[1]) === 1;
  const counted = links.madeBy(links.madeBy(loop.inputs[0], 'Gather')?.inputs[0], 'Shape')?.inputs[0];
  if (
    !reduction ||
    !lookup ||
    !isShifted ||
    counted !== ends ||
    reduction.flag('keepdims', true) ||
    !constants.has(lookup.inputs[0])
  ) {
    return undefined;
  }
  const rows = `${loop.outputs[0]}#rows`;
  return [
    lookup.derive('Gather', [lookup.inputs[0], ids], [rows]),
    loop.derive('Bags', [rows, bounds], loop.outputs, { mode: MODES[reduction.op] }),
  ];
}

/** Of `bounds[i + offset:...]`, in a body that counts i: the bounds. */
function boundsAt(
  name: string | undefined,
  offset: number,
  body: ImportedGraph,
  counter: string,
  constants: Constants,
): string | undefined {
  const inner = new Links(body);
  const [bounds, start] = inner.madeBy(name, 'Slice')?.inputs ?? [];
  const [place = start, added] = inner.madeBy(start, 'Add')?.inputs ?? [];
  const step =
    added === undefined ? 0 : constants.number(inner.madeBy(added, 'CastLike')?.inputs[0] ?? added);
  return step === offset && inner.madeBy(place, 'Reshape')?.inputs[0] === counter ? bounds : undefined;
}

/** The torch.export one's: each round appends `sum(rows[bounds[i]:bounds[i + 1]])` to a sequence, or zeros for an empty bag. */
export function bagsBySequence(
  join: ImportedNode,
  links: Links,
  constants: Constants,
): ImportedNode[] | undefined {
  const loop =
    join.op === 'ConcatFromSequence' && join.number('axis') === 0
      ? links.madeBy(join.inputs[0], 'Loop')
      : undefined;
  // It carries the sequence and i, in either order.
  const sequenceAt = loop?.outputs.indexOf(join.inputs[0]) ?? 0;
  const [firstSequence, firstCount] = [sequenceAt, 1 - sequenceAt].map((at) => loop?.inputs[2 + at]);
  const [body] =
    loop && links.madeBy(firstSequence, 'SequenceEmpty') && constants.number(firstCount) === 0
      ? loop.bodies
      : [];
  if (!body) return undefined;
  const inner = new Links(body);
  const counter = body.inputs[3 - sequenceAt];
  const choice = inner.madeBy(inner.madeBy(body.outputs[1 + sequenceAt], 'SequenceInsert')?.inputs[1], 'If');
  const branch = choice?.get<ImportedGraph>('else_branch');
  const [slice, sum, ...others] = branch?.nodes ?? [];
  if (
    slice?.op !== 'Slice' ||
    sum?.op !== 'ReduceSum' ||
    others.length > 0 ||
    reducedBy(sum, constants) !== slice.outputs[0]
  ) {
    return undefined;
  }
  const [rows, start, end] = slice.inputs;
  const bounds = boundsAt(start, 0, body, counter, constants);
  const takesAll =
    links.madeBy(bounds, 'Concat') !== undefined && bounds === boundsAt(end, 1, body, counter, constants);
  return bounds && takesAll
    ? [join.derive('Bags', [rows, bounds], join.outputs, { mode: MODES.ReduceSum })]
    : undefined;
}
