// A language model as one file for llama.cpp.
import fs from 'node:fs';
import path from 'node:path';
import { isRotated } from '../algorithms/calibration/online-rotation.js';
import { layersOf } from '../algorithms/quantization/attach.js';
import { quantizersIn } from '../algorithms/quantization/fake-quantize.js';
import { GgmlQuantizer } from '../algorithms/quantization/ggml-quantizer.js';
import { GGML_TYPE_NAMES, type GgmlType, packBlocks } from '../algorithms/quantization/ggml.js';
import { checkText, describeValue, InputError, listSome, warn } from '../common/errors.js';
import { writeAtomically } from '../common/files.js';
import { product, sum } from '../common/numbers.js';
import { checkOptions, getOrAdd, present } from '../common/objects.js';
import { openGguf } from '../formats/gguf/read.js';
import { tokenizerMetadata } from '../formats/gguf/tokenizer.js';
import { TENSOR_TYPES, type TypedValue } from '../formats/gguf/types.js';
import { type GgufTensor, writeGguf } from '../formats/gguf/write.js';
import type { StoredTensor, StoredTensors } from '../formats/safetensors.js';
import type { CausalLM } from '../models/decoders/causal-lm.js';
import { ARCHITECTURES, conversionOf, ggufPlaceOf } from '../models/decoders/gguf/names.js';
import { ggufSettingsOf } from '../models/decoders/gguf/settings.js';
import { openLazily } from '../models/decoders/load.js';
import { fromPretrained } from '../models/pretrained.js';
import { abilitiesOf } from '../nn/abilities.js';
import { checkModule, type Module } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';
import { ones, tensor } from '../tensor/create.js';
import { untracked } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';

/** What `export --format gguf` calls its file. */
export const GGUF_FILE = 'model.gguf';
/** The types that a float matrix can be written in. */
export const GGUF_TYPES = ['F32', 'F16', 'BF16', ...GGML_TYPE_NAMES] as const;
/** `general.file_type`, by the type of most weights. */
const FILE_TYPES: Record<string, number> = {
  F32: 0,
  F16: 1,
  Q4_0: 2,
  Q4_1: 3,
  Q8_0: 7,
  Q5_0: 8,
  Q5_1: 9,
  Q2_K: 10,
  Q3_K: 12,
  Q4_K: 15,
  Q5_K: 17,
  Q6_K: 18,
  BF16: 32,
};
/** llama.cpp wants these in float32. */
const ALWAYS_FLOAT = /ffn_gate_inp|position_embd/;

/** The options of `exportGguf`. */
export interface GgufOptions {
  /** For the matrices that are in none of llama.cpp's formats yet. By default F16, or BF16 for those that are stored so. */
  type?: (typeof GGUF_TYPES)[number];
}

/** What `exportGguf` wrote. */
export interface GgufReport {
  file: string;
  bytes: number;
  /** Each tensor's type, by its name in the file. */
  types: Record<string, string>;
  /** Where the file differs from the model. */
  notes: string[];
}

/** A model's weights as it computes with them. */
export function weightsInMemory(model: Module): StoredTensors {
  const quantizers = new Map(
    layersOf(model).flatMap(([, { weight, weight_fake_quant: own }]) =>
      own ? [[weight, own] as const] : [],
    ),
  );
  return new Map(
    model.namedParameters().map(([name, parameter]): [string, StoredTensor] => {
      const quantizer = quantizers.get(parameter);
      const read = (): Tensor => (quantizer?.rounded(parameter.detach()) ?? parameter.detach()).to('cpu');
      const blocks =
        quantizer instanceof GgmlQuantizer
          ? { type: quantizer.type, read: () => quantizer.packed(parameter) }
          : undefined;
      return [name, { dtype: parameter.dtype, shape: parameter.shape, read, blocks }];
    }),
  );
}

/** `parts` are one tensor, or a layer's experts. */
function typeFor(name: string, parts: StoredTensor[], wanted: GgufOptions['type']): string {
  const [{ shape, dtype, blocks }] = parts;
  if (shape.length === 1 || ALWAYS_FLOAT.test(name)) return 'F32';
  if (blocks && parts.every((part) => part.blocks?.type === blocks.type)) return blocks.type;
  const float = dtype === 'bfloat16' ? 'BF16' : 'F16';
  return [wanted ?? float, 'Q8_0'].find((type) => shape[1] % TENSOR_TYPES[type].weights === 0) ?? float;
}

function valuesIn(type: string, name: string, values: Tensor): Tensor {
  const { dtype } = TENSOR_TYPES[type];
  const narrowed = values.to(dtype ?? 'float32');
  if (!narrowed.isfinite().all().item()) {
    throw new InputError(
      `${name} has values that ${type} cannot hold. If they are finite, choose the type BF16.`,
    );
  }
  return dtype ? narrowed : packBlocks(narrowed, type as GgmlType, ones([values.size(1)]));
}

function tensorsOf(model: CausalLM, weights: StoredTensors, wanted: GgufOptions['type']): GgufTensor[] {
  const architecture = ARCHITECTURES[model.family.modelType];
  const gathered = new Map<string, StoredTensor[]>();
  for (const [name] of model.namedParameters()) {
    const stored = present(weights.get(name) ?? weights.get('lm_head.weight'));
    getOrAdd(gathered, ggufPlaceOf(name, architecture).name, (): StoredTensor[] => []).push(stored);
  }
  return [...gathered].map(([name, parts]) => {
    const type = typeFor(name, parts, wanted);
    const conversion = conversionOf(name, architecture, model.settings.head_dim);
    const converted = (values: Tensor): Tensor => conversion?.toGguf(values) ?? values;
    const valuesOf = (part: StoredTensor): Tensor =>
      part.blocks?.type === type
        ? converted(part.blocks.read())
        : valuesIn(type, name, converted(part.read()));
    const shape = name.includes('_exps.') ? [parts.length, ...parts[0].shape] : parts[0].shape;
    return { name, type, shape, pieces: parts.map((part) => () => untracked(() => valuesOf(part).bytes())) };
  });
}

/** The keys of a model's file, which can be had, or refused, before any weight is read. */
export function ggufHeadOf(model: CausalLM, location: string): ReturnType<typeof ggufSettingsOf> {
  if (model.modules().some(isRotated)) {
    throw new InputError(
      'The model rotates its activations as it runs, which llama.cpp cannot. Use SpinQuantModifier in place of QuIPModifier.',
    );
  }
  const settings = ggufSettingsOf(model.family, model.settings);
  const tokenizer = tokenizerMetadata(provenanceOf(model), model.settings.vocab_size, location);
  return {
    tensors: settings.tensors,
    metadata: { ...settings.metadata, ...tokenizer.metadata },
    notes: [...settings.notes, ...tokenizer.notes],
  };
}

/** Writes these weights of a model, which may itself be on the meta device. */
export function writeGgufModel(
  model: CausalLM,
  weights: StoredTensors,
  location: string,
  file: string,
  { type }: GgufOptions = {},
): GgufReport {
  const head = ggufHeadOf(model, location);
  const factors = Object.entries(head.tensors).map(([name, values]) => ({
    name,
    type: 'F32',
    shape: [values.length],
    pieces: [() => tensor(values).bytes()],
  }));
  const tensors = [...factors, ...tensorsOf(model, weights, type)];
  const weightsOf = (own: string): number =>
    sum(
      tensors
        .filter((entry) => entry.type === own && entry.name.startsWith('blk.'))
        .map(({ shape }) => product(shape)),
    );
  const [commonest] = Object.keys(FILE_TYPES).sort((a, b) => weightsOf(b) - weightsOf(a));
  const general: Record<string, TypedValue> = {
    'general.file_type': ['u32', FILE_TYPES[commonest]],
    'general.quantization_version': ['u32', 2],
  };
  writeAtomically(file, (draft) => {
    writeGguf(draft, { ...head.metadata, ...general }, tensors);
    openGguf(draft);
  });
  const misfits = tensors.filter(
    ({ name, shape }) =>
      type &&
      shape.length > 1 &&
      !ALWAYS_FLOAT.test(name) &&
      shape[shape.length - 1] % TENSOR_TYPES[type].weights !== 0,
  );
  const notes =
    misfits.length > 0
      ? [
          `the rows of ${listSome(
            misfits.map(({ name }) => name),
            3,
          )} are no whole blocks of ${type}, so they have another type`,
        ]
      : [];
  return {
    file,
    bytes: fs.statSync(file).size,
    types: Object.fromEntries(tensors.map((entry) => [entry.name, entry.type])),
    notes: [...head.notes, ...notes],
  };
}

/**
 * Writes a language model, with its tokenizer, chat template and end tokens, for llama.cpp and node-llama-cpp. Weights
 * that a recipe rounded to one of their formats are written as they are. A path is read one tensor at a time.
 *
 * @example
 * ```ts
 * import { exportGguf } from 'sparsetorch';
 *
 * console.log(exportGguf('my-llama', 'model.gguf', { type: 'Q8_0' }).bytes);
 * ```
 */
export function exportGguf(source: string | Module, file: string, options: GgufOptions = {}): GgufReport {
  checkText("The GGUF file's path", file);
  checkOptions('exportGguf', options, ['type']);
  if (options.type !== undefined && !GGUF_TYPES.includes(options.type)) {
    throw new InputError(
      `type must be one of ${GGUF_TYPES.join(', ')}, but got ${describeValue(options.type)}.`,
    );
  }
  const location = typeof source === 'string' ? source : 'The model';
  if (path.resolve(location) === path.resolve(file)) {
    throw new InputError(`${file} is the model that is read. Choose another place to write.`);
  }
  const lazy = typeof source === 'string' ? openLazily(source) : undefined;
  const model = lazy?.model ?? (typeof source === 'string' ? fromPretrained<Module>(source) : source);
  checkModule(model);
  if (!abilitiesOf(model).staging) {
    throw new InputError(
      `${location} is no language model, and GGUF is written for those only. Choose the format runtime or onnx.`,
    );
  }
  const report = writeGgufModel(
    model as CausalLM,
    lazy?.weights ?? weightsInMemory(model),
    location,
    file,
    options,
  );
  const hasOtherGrids = lazy
    ? layersOf(model).some(([name]) => lazy.compressed?.hasScales(name))
    : quantizersIn(model).some(({ args }) => !args.ggmlType);
  if (hasOtherGrids) {
    report.notes.push(
      "llama.cpp has no format for this model's scheme, so its rounded weights were taken as floats. For a small file, quantize the original with Q4_0 or Q4_K",
    );
  }
  for (const note of report.notes) warn(`${note}.`);
  return report;
}
