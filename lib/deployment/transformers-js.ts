// The folder that transformers.js loads: onnx/model.onnx in float, and onnx/model_quantized.onnx in int8.
import fs from 'node:fs';
import path from 'node:path';
import { quantizersIn } from '../algorithms/quantization/fake-quantize.js';
import { InputError, warn } from '../common/errors.js';
import { definedOnly } from '../common/objects.js';
import { kilobytes } from '../common/units.js';
import { Tokenizer } from '../data/tokenizer.js';
import { changeTokenizerSettings, writeFiles } from '../formats/tokenizer-files.js';
import { findWeightsFile } from '../formats/weights.js';
import { isRuntimeFolder } from '../inference/runtime-locations.js';
import { ModuleExporter } from '../interchange/onnx/exporter.js';
import { maxTokensOf } from '../models/registry.js';
import { abilitiesOf } from '../nn/abilities.js';
import type { Module } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';
import { numberIn } from '../runtime/format/config.js';
import { TokenizerSettings } from '../runtime/tokenizer/folder/settings.js';
import type { ExportOutcome, ExportSettings } from './export-format.js';
import { describeCheck, quantizeExport, writeServingFiles } from './onnx.js';

const SPECIAL_ROLES = ['pad', 'unk', 'cls', 'sep', 'mask'];

/** The model with no quantizer at work. */
function inFloat(model: Module): Module {
  if (quantizersIn(model).length === 0) return model;
  const copy = model.clone();
  for (const quantizer of quantizersIn(copy)) quantizer.forward = (x) => x;
  return copy;
}

/** The `transformers.js` format. */
export async function exportForTransformersJs(
  model: Module,
  folder: string,
  { sample, convertQat }: ExportSettings,
): Promise<ExportOutcome> {
  if (!abilitiesOf(model).encoder) {
    throw new InputError(
      '--format transformers.js is for text encoders and embedders. Export other models with --format onnx.',
    );
  }
  if (isRuntimeFolder(folder) || findWeightsFile(folder)) {
    throw new InputError(`${folder} holds a model in another format. Choose another --output-dir.`);
  }
  const files = path.join(folder, 'onnx');
  const replacesExport = fs.existsSync(path.join(files, 'model.onnx'));
  if (replacesExport) warn(`replacing the earlier export in ${folder}.`);
  const float = await new ModuleExporter(inFloat(model), files).exportOnnx(sample);
  const name = 'model_quantized.onnx';
  const quantized =
    quantizersIn(model).length > 0
      ? await new ModuleExporter(model, files).exportOnnx(sample, { name, convertQat })
      : await quantizeExport(float, path.join(files, name), sample);
  writeServingFiles(model, folder, replacesExport);
  // transformers.js needs both files, and cuts a text at this length.
  const provenance = { files: { ...provenanceOf(model).files } };
  const { config = {} } = provenanceOf(model);
  const settings = new TokenizerSettings(provenance.files, config, folder);
  const { className } = settings;
  const tokenizer = Tokenizer.fromProvenance(provenanceOf(model), folder);
  // It knows no class's own special tokens either.
  const named = SPECIAL_ROLES.map((role) => [`${role}_token`, settings.token(role)] as const);
  changeTokenizerSettings(provenance, {
    pad_token: tokenizer.idToToken(tokenizer.padId) ?? null,
    ...(definedOnly(Object.fromEntries(named)) as Record<string, string>),
    ...(className && { tokenizer_class: className }),
    model_max_length: numberIn(config, 'max_seq_length') ?? maxTokensOf(config),
  });
  writeFiles(folder, { 'tokenizer_config.json': provenance.files['tokenizer_config.json'] });

  const rows = [float, quantized].map((report) => [
    'wrote',
    `${report.path}, ${kilobytes(report.bytes)}; checked: ${describeCheck(report)}`,
  ]);
  rows.push(['signature', `${float.inputNames.join(', ')} -> ${float.outputNames.join(', ')}`]);
  return { report: { path: folder, float, quantized }, rows };
}
