// The layers that make, normalize and read an encoder's hidden states, from its family's names for them.
import { Embedding, Linear } from '../../nn/linear.js';
import type { Module } from '../../nn/module.js';
import { joinName } from '../../nn/names.js';
import { LayerNorm, RMSNorm } from '../../nn/normalization.js';
import { familyOf } from '../registry.js';
import { layerOf } from './family.js';
import { blocksOf } from './blocks.js';
import type { TextModel } from './text-model.js';

/** A table or a writer has an output for each hidden feature, a reader an input, and a norm both. */
export interface HiddenLayer {
  name: string;
  role: 'table' | 'norm' | 'reader' | 'writer';
  /** For a writer: the module whose input its output is added to. */
  addsToInputOf?: string;
}

const CLASSES = { table: [Embedding], norm: [LayerNorm, RMSNorm], reader: [Linear], writer: [Linear] };

/** The first Linear of the head. */
function headReaderOf(model: TextModel): string[] {
  const layers = model.steps.flatMap((step) =>
    typeof step === 'string'
      ? model
          .getSubmodule(step)
          .namedModules()
          .map(([name, module]): [string, Module] => [name ? joinName(step, name) : step, module])
      : [],
  );
  return layers
    .filter(([, module]) => module instanceof Linear)
    .slice(0, 1)
    .map(([name]) => name);
}

/** In about the order that they run. */
export function hiddenLayersOf(model: TextModel): HiddenLayer[] {
  const { encoderName, outerLayers, blockLayers } = familyOf(model.config, 'encoder');
  const {
    query,
    key,
    value,
    expand,
    gates = [],
    attended,
    contract,
    attentionNorm,
    feedForwardNorm,
    normsFirst,
  } = blockLayers;
  const within = (owner: string, role: HiddenLayer['role'], names: (string | undefined)[]): HiddenLayer[] =>
    [...new Set(names)].flatMap((name) => (name === undefined ? [] : { name: joinName(owner, name), role }));
  const ofBlock = (block: string): HiddenLayer[] => [
    ...within(block, 'reader', [query, key, value, expand, ...gates].map(layerOf)),
    ...within(block, 'norm', [attentionNorm, feedForwardNorm]),
    {
      name: `${block}.${attended}`,
      role: 'writer',
      addsToInputOf: `${block}.${normsFirst ? attentionNorm : layerOf(value)}`,
    },
    {
      name: `${block}.${contract}`,
      role: 'writer',
      addsToInputOf: `${block}.${normsFirst ? feedForwardNorm : layerOf(expand)}`,
    },
  ];
  const modules = new Map(model.namedModules());
  return [
    ...within(encoderName, 'table', [outerLayers.words, outerLayers.types, outerLayers.positions]),
    ...within(encoderName, 'norm', outerLayers.afterSum),
    ...blocksOf(model).flatMap(({ name }) => ofBlock(name)),
    ...within(encoderName, 'norm', [outerLayers.finalNorm]),
    ...within('', 'reader', headReaderOf(model)),
  ].filter(({ name, role }) => CLASSES[role].some((kind) => modules.get(name) instanceof kind));
}
