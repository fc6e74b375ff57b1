// Cuts a batch into pieces for several engines. No item's result depends on its neighbours, so any cut is right.
import type { EngineBatch, EngineDescription } from '../engine/engine.js';

/** A piece takes some tens of milliseconds. */
const PIECE_WORK = 1.2e9;
/** Less than this is done about as soon as another worker has been told of it. */
const LEAST_SHARED_WORK = 1e8;

/** About how many products of a weight and a value it takes. */
export function workOf({ starts }: EngineBatch, model: EngineDescription): number {
  return starts[starts.length - 1] * model.rowsPerItem * model.layerBytes;
}

/** Views of the items from `begin` up to `end`. */
function pieceOf(batch: EngineBatch, begin: number, end: number, model: EngineDescription): EngineBatch {
  const { starts } = batch;
  const items = starts.length - 1;
  const ofTokens = (values?: Int32Array): Int32Array | undefined =>
    values?.subarray(starts[begin], starts[end]);
  const ofRows = (values: Float32Array, isRagged: boolean): Float32Array => {
    const width = values.length / (isRagged ? starts[items] : items);
    const rowOf = (item: number): number => (isRagged ? starts[item] : item);
    return values.subarray(rowOf(begin) * width, rowOf(end) * width);
  };
  return {
    starts: starts.subarray(begin, end + 1).map((start) => start - starts[begin]),
    ids: ofTokens(batch.ids),
    types: ofTokens(batch.types),
    positions: ofTokens(batch.positions),
    unpooled: batch.unpooled?.subarray(begin, end),
    inputs: batch.inputs.map((values) => ofRows(values, false)),
    outputs: batch.outputs.map((values, at) => ofRows(values, model.steps[model.outputs[at]].isRagged)),
  };
}

/** Pieces of about equal work, whose outputs are views of the batch's. */
export function piecesOf(batch: EngineBatch, model: EngineDescription, threads: number): EngineBatch[] {
  const { starts } = batch;
  const items = starts.length - 1;
  const rows = starts[items];
  const work = workOf(batch, model);
  const sharers = Math.min(threads, Math.floor(work / LEAST_SHARED_WORK));
  if (sharers < 1 || batch.stepSeconds) return [batch];
  const count = sharers * Math.ceil(work / PIECE_WORK / sharers);
  const pieces: EngineBatch[] = [];
  let begin = 0;
  for (let piece = 1; piece <= count; piece++) {
    // An item goes to the piece that has its middle.
    let end = begin;
    while (end < items && (starts[end] + starts[end + 1]) / 2 <= (rows * piece) / count) end++;
    if (end > begin) pieces.push(pieceOf(batch, begin, end, model));
    begin = end;
  }
  return pieces;
}
