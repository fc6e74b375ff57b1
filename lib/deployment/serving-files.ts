import { BINARY_FILES, isCompanion, isModuleWeights } from '../formats/tokenizer-files.js';
import { abilitiesOf } from '../nn/abilities.js';
import type { Module } from '../nn/module.js';
import { type Provenance, provenanceOf } from '../nn/provenance.js';

/** The files that go beside an exported model. Its weights are all in its own file. */
export function servingFilesOf(model: Module): Provenance['files'] {
  const { files } = provenanceOf(model);
  const isNeeded = (name: string): boolean =>
    isCompanion(name) &&
    !isModuleWeights(name) &&
    !(BINARY_FILES.includes(name) && 'tokenizer.json' in files && abilitiesOf(model).encoder);
  return Object.fromEntries(Object.entries(files).filter(([name]) => isNeeded(name)));
}

/** The same for the runtime, which reads the vocabulary from tokenizer.json, and needs no indentation there. */
export function leanFilesOf(model: Module): Provenance['files'] {
  const files = servingFilesOf(model);
  if (!('tokenizer.json' in files)) return files;
  const { 'vocab.txt': _words, 'vocab.json': _pieces, 'merges.txt': _merges, ...others } = files;
  return {
    ...others,
    'tokenizer.json': Buffer.from(files['tokenizer.json'])
      .toString()
      .replace(/\r?\n\s*/g, ''),
  };
}
