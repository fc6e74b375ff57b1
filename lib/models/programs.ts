// Models whose architecture is a file's program. Their checkpoints carry that file, which is its only description.
import fs from 'node:fs';
import path from 'node:path';
import { BinaryFile } from '../common/binary-file.js';
import { definedOnly } from '../common/objects.js';
import { importOnnx, isOnnx } from '../interchange/onnx/import/import.js';
import { isTorchExport } from '../interchange/torch-export/archive.js';
import { importTorchExport } from '../interchange/torch-export/import.js';
import { isTorchScript, load as loadScript } from '../interchange/torchscript/script-model.js';
import { abilitiesOf } from '../nn/abilities.js';
import type { Module } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';

/** A kind of file that holds a program. */
export interface ProgramFormat {
  /** The `model_type` of its checkpoints, and what they call the file. */
  modelType: string;
  fileName: string;
  recognizes(file: string): boolean;
  /** `dataFiles` lie beside the file, and belong to it. */
  open(file: string): { model: Module; dataFiles?: string[] };
}

const FORMATS: ProgramFormat[] = [
  { modelType: 'onnx', fileName: 'architecture.onnx', recognizes: isOnnx, open: importOnnx },
  {
    modelType: 'torch_export',
    fileName: 'architecture.pt2',
    recognizes: isTorchExport,
    open: (file) => ({ model: importTorchExport(file) }),
  },
  {
    modelType: 'torchscript',
    fileName: 'architecture.pt',
    recognizes: isTorchScript,
    open: (file) => ({ model: loadScript(file) }),
  },
];

/** The format of a file, if it holds a program. */
export function programFormatOf(location: string): ProgramFormat | undefined {
  const isFile = fs.statSync(location, { throwIfNoEntry: false })?.isFile();
  return isFile ? FORMATS.find((format) => format.recognizes(location)) : undefined;
}

/** The format of a checkpoint's program, by its `model_type`. */
export function programFormatNamed(modelType: unknown): ProgramFormat | undefined {
  return FORMATS.find((format) => format.modelType === modelType);
}

/** Opens a file, and makes the model carry it. */
export function openProgram(file: string, format: ProgramFormat): Module {
  const { model, dataFiles = [] } = format.open(file);
  const contentsOf = (location: string): Uint8Array => {
    const own = new BinaryFile(location, 'model file');
    return own.read(0, own.size);
  };
  const data = dataFiles.map((name) => [name, contentsOf(path.join(path.dirname(file), name))] as const);
  Object.assign(provenanceOf(model), {
    config: { model_type: format.modelType, ...definedOnly({ input_shape: abilitiesOf(model).imageShape }) },
    files: { ...Object.fromEntries(data), [format.fileName]: contentsOf(file) },
  });
  return model;
}
