// A model as a row of stages, of which only one need be in memory.
import { range } from '../../common/numbers.js';
import type { ModelStage, Staging } from '../../nn/abilities.js';
import { tensor } from '../../tensor/create.js';
import { discarding } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Sequences } from './attention.js';
import type { CausalLM } from './causal-lm.js';
import { placed, switchingLength } from './rotary.js';

type Batch = (readonly number[])[];

/** A batch's widest activation may take this much. Calibration data that fits one batch needs only one pass. */
const BATCH_BYTES = 256 * 2 ** 20;
/** The logits of so many tokens are in memory at a time. */
const HEAD_TOKENS = 1024;

/** Sequences of like length together, end to end in rows with no padding. */
function packSequences(sequences: Readonly<Batch>, { settings }: CausalLM, batchSize: number): Batch[] {
  const most = BATCH_BYTES / (4 * Math.max(settings.intermediate_size, settings.hidden_size));
  const isLong = (ids: readonly number[]): boolean => ids.length > switchingLength(settings);
  const batches: Batch[] = [];
  let size = 0;
  for (const ids of sequences.toSorted((a, b) => b.length - a.length)) {
    const last = batches.at(-1);
    if (!last || size + ids.length > most || last.length === batchSize || isLong(last[0]) !== isLong(ids)) {
      batches.push([]);
      size = 0;
    }
    batches[batches.length - 1].push(ids);
    size += ids.length;
  }
  return batches;
}

function sequencesOf(batch: Batch, model: CausalLM): Sequences {
  const lengths = batch.map(({ length }) => length);
  const packed = [...new Set(lengths)].map((length) => ({
    length,
    count: lengths.filter((other) => other === length).length,
  }));
  const positions = tensor(lengths.flatMap(range), { dtype: 'int64' });
  return { ...placed(model.settings, positions, lengths[0]), packed, isCalibrating: true };
}

function decoderStages(model: CausalLM, batches: Batch[]): ModelStage[] {
  const { trunk, trunkName } = model;
  const { names, blocks, norm } = trunk.outline();
  const runHead = (x: Tensor): Tensor => {
    for (const tokens of x.split(HEAD_TOKENS, 1)) {
      discarding(() => model.lm_head.forward(norm.forward(tokens)));
    }
    return x;
  };
  return [
    {
      roots: names.tables.map((table) => `${trunkName}.${table}`),
      run: (ids, batch) => trunk.embed(ids, sequencesOf(batches[batch], model)),
    },
    ...blocks.map((block, index): ModelStage => ({
      roots: [`${trunkName}.${names.blocks}.${index}`],
      run: (x, batch) => block.forward(x, sequencesOf(batches[batch], model)),
    })),
    { roots: [`${trunkName}.${names.norm}`, 'lm_head'], run: runHead },
  ];
}

/** The embedding, each layer, and the head, as stages. */
export function stagingOf(model: CausalLM): Staging {
  return {
    embedding: `${model.trunkName}.${model.trunk.outline().names.tables[0]}`,
    head: 'lm_head',
    plan(sequences, batchSize = Infinity) {
      const batches = packSequences(sequences, model, batchSize);
      return { batches: batches.map((batch) => batch.flat()), stages: decoderStages(model, batches) };
    },
  };
}
