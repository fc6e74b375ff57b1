import { BINARY_FILES, isCompanion, isModuleWeights } from '../formats/tokenizer-files.js';
import { abilitiesOf } from '../nn/abilities.js';
import { type Heritage, heritageOf } from '../nn/heritage.js';
import type { Module } from '../nn/module.js';

/** The files that go beside an exported model. Its weights are all in its own file. */
export function servingFilesOf(model: Module): Heritage['files'] {
  const { files } = heritageOf(model);
  const isNeeded = (name: string): boolean =>
    isCompanion(name) &&
    !isModuleWeights(name) &&
    !(BINARY_FILES.includes(name) && 'tokenizer.json' in files && abilitiesOf(model).encoder);
  return Object.fromEntries(Object.entries(files).filter(([name]) => isNeeded(name)));
}
