// A model as a row of stages, of which only one need be in memory.
import { range } from '../../common/numbers.js';
import type { ModelStage, Staging } from '../../nn/abilities.js';
import { tensor } from '../../tensor/create.js';
import type { Sequences } from './attention.js';
import type { CausalLM } from './causal-lm.js';
import { rotation } from './rotary.js';

/** A batch's widest activation may take this much. Calibration data that fits one batch needs only one pass. */
const BATCH_BYTES = 256 * 2 ** 20;

/** Sequences of like length together, end to end in rows with no padding. */
function packSequences(sequences: readonly (readonly number[])[], model: CausalLM): (readonly number[])[][] {
  const most = BATCH_BYTES / (4 * Math.max(model.settings.intermediate_size, model.settings.hidden_size));
  const batches: (readonly number[])[][] = [];
  let size = Infinity;
  for (const ids of sequences.toSorted((a, b) => b.length - a.length)) {
    if (size + ids.length > most) {
      batches.push([]);
      size = 0;
    }
    batches[batches.length - 1].push(ids);
    size += ids.length;
  }
  return batches;
}

function sequencesOf(batch: (readonly number[])[], model: CausalLM): Sequences {
  const lengths = batch.map(({ length }) => length);
  const packed = [...new Set(lengths)].map((length) => ({
    length,
    count: lengths.filter((other) => other === length).length,
  }));
  return {
    packed,
    isCalibrating: true,
    rotate: rotation(model.settings, tensor(lengths.flatMap(range)), lengths[0]),
  };
}

function decoderStages(model: CausalLM, batches: (readonly number[])[][]): ModelStage[] {
  const { embed_tokens: embedding, layers, norm } = model.model;
  return [
    { roots: ['model.embed_tokens'], run: (ids) => embedding.forward(ids) },
    ...[...layers].map((layer, index): ModelStage => ({
      roots: [`model.layers.${index}`],
      run: (x, batch) => layer.forward(x, sequencesOf(batches[batch], model)),
    })),
    { roots: ['model.norm', 'lm_head'], run: (x) => model.lm_head.forward(norm.forward(x)) },
  ];
}

/** The embedding, each layer, and the head, as stages. */
export function stagingOf(model: CausalLM): Staging {
  return {
    embedding: 'model.embed_tokens',
    head: 'lm_head',
    plan(sequences) {
      const batches = packSequences(sequences, model);
      return { batches: batches.map((batch) => batch.flat()), stages: decoderStages(model, batches) };
    },
  };
}
