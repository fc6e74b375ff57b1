import fs from 'node:fs';
import path from 'node:path';
import { writeAtomically, writeJson } from '../common/files.js';
import { Tokenizer } from '../data/tokenizer.js';
import { FILES } from '../formats/checkpoint.js';
import { TOKENIZER_FILES } from '../formats/tokenizer-files.js';
import { type ExportOptions, type ExportReport, ModuleExporter } from '../interchange/onnx/exporter.js';
import type { TextModel } from '../models/encoders/text-model.js';
import { heritageOf } from '../nn/heritage.js';
import type { Inputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';

/** Two texts of unequal length, so that the check covers padding. Only BERT takes token types. */
export async function sampleTexts(model: TextModel, location: string): Promise<Inputs> {
  const tokenizer = Tokenizer.fromFiles(heritageOf(model).files, location);
  const texts = [
    tokenizer.encode('Where does the river end?', { pair: 'It ends in the sea.', maxLength: 16 }),
    tokenizer.encode('A short one.', { maxLength: 8 }),
  ];
  const { token_type_ids, ...inputs } = tokenizer.pad(await Promise.all(texts));
  return model.family === 'bert' ? { ...inputs, token_type_ids } : inputs;
}

/** Writes model.onnx, with the files that a server needs beside it. */
export async function exportDeployment(
  model: Module,
  folder: string,
  sample: Inputs,
  options: ExportOptions = {},
): Promise<ExportReport> {
  const report = await new ModuleExporter(model, folder).exportOnnx(sample, options);
  writeAtomically(path.join(folder, FILES.config), (draft) =>
    writeJson(draft, heritageOf(model).config ?? {}),
  );
  for (const [name, contents] of Object.entries(heritageOf(model).files)) {
    if (TOKENIZER_FILES.includes(name))
      writeAtomically(path.join(folder, name), (draft) => fs.writeFileSync(draft, contents));
  }
  return report;
}
