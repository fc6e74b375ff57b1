// A model as a row of stages, of which only one need be in memory.
import { range } from '../common/numbers.js';
import type { StoredTensors } from '../formats/safetensors.js';
import type { Sequences } from '../models/decoders/attention.js';
import type { CausalLM } from '../models/decoders/causal-lm.js';
import { rotation } from '../models/decoders/rotary.js';
import type { Module } from '../nn/module.js';
import { tensor } from '../tensor/create.js';
import { untracked } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';

/** A batch's widest activation may take this much. Calibration data that fits one batch needs only one pass. */
const BATCH_BYTES = 256 * 2 ** 20;

export interface Stage {
  /** The names of its top modules. */
  roots: string[];
  run: (input: Tensor, batch: number) => Tensor;
}

/** Sequences of like length together, end to end in rows with no padding. */
export function packSequences(
  sequences: readonly (readonly number[])[],
  model: CausalLM,
): (readonly number[])[][] {
  const most = BATCH_BYTES / (4 * Math.max(model.settings.intermediate_size, model.settings.hidden_size));
  const batches: (readonly number[])[][] = [];
  let size = Infinity;
  for (const ids of sequences.toSorted((a, b) => b.length - a.length)) {
    if (size + ids.length > most) size = (batches.push([]), 0);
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

export function decoderStages(model: CausalLM, batches: (readonly number[])[][]): Stage[] {
  const { embed_tokens: embedding, layers, norm } = model.model;
  return [
    { roots: ['model.embed_tokens'], run: (ids) => embedding.forward(ids) },
    ...[...layers].map((layer, index): Stage => ({
      roots: [`model.layers.${index}`],
      run: (x, batch) => layer.forward(x, sequencesOf(batches[batch], model)),
    })),
    { roots: ['model.norm', 'lm_head'], run: (x) => model.lm_head.forward(norm.forward(x)) },
  ];
}

/** Reads these modules' weights into a model that is on the meta device, or lets them go again. */
export function materialize(modules: readonly [string, Module][], weights: StoredTensors | undefined): void {
  for (const [prefix, module] of modules) {
    for (const [key, parameter] of module.namedParameters({ recurse: false })) {
      const stored = weights?.get(`${prefix}.${key}`);
      if (stored || !weights)
        untracked(() =>
          parameter.become(stored ? stored.read().to('float32') : parameter.detach().to('meta')),
        );
    }
  }
}
