// runtime.json and runtime.safetensors: a model as steps, and the tensors that they name.
import fs from 'node:fs';
import path from 'node:path';
import { BinaryFile } from '../common/binary-file.js';
import { InputError, memberOf, printable } from '../common/errors.js';
import { readJsonObject } from '../common/files.js';
import { product } from '../common/numbers.js';
import { asText, isJsonObject, type Json, parseJson } from '../common/objects.js';

/** The names of a runtime folder's two files. */
export const RUNTIME_FILES = { program: 'runtime.json', weights: 'runtime.safetensors' };
/** Of runtime.json. */
export const RUNTIME_FORMAT_VERSION = 1;

const MAX_HEADER_BYTES = 10_000_000;

/** What a linear step may apply to its result. */
export type ActivationName = 'relu' | 'gelu' | 'gelu_tanh' | 'silu' | 'tanh';

/** Each step makes one matrix. `inputs` and `residual` are the positions of earlier steps. */
export interface ProgramStep<Stored = string> {
  op: 'lookup' | 'linear' | 'norm' | 'attention' | 'first_tokens';
  inputs: number[];
  residual?: number;
  weight?: Stored;
  /** One for each row of an int8 weight. */
  scales?: Stored;
  bias?: Stored;
  activation?: ActivationName;
  /** What a lookup finds its rows by. */
  index?: 'input_ids' | 'token_type_ids' | 'positions';
  heads?: number;
  epsilon?: number;
}

/** What runtime.json says beside its steps. */
export interface Signature {
  /** With several, each is one column of the last step. */
  outputs: string[];
  max_tokens: number;
  /** Set where only real tokens are numbered, from just after this padding id. */
  positions_after?: number;
}

/** Where the addon finds a tensor in the weights file. */
export interface TensorPlace {
  offset: number;
  rows: number;
  columns: number;
  isInt8: boolean;
}

/** True for a folder that `export --format runtime` wrote. */
export function isRuntimeFolder(folder: string): boolean {
  return fs.existsSync(path.join(folder, RUNTIME_FILES.program));
}

/** The error for a folder that cannot be run. */
export function damagedRuntime(folder: string, reason: string): InputError {
  return new InputError(`${folder} is not a whole runtime model: ${reason}. Copy or export it again.`);
}

const isCount = (value: unknown): value is number => Number.isSafeInteger(value) && Number(value) >= 0;
const areCounts = (value: unknown): value is number[] => Array.isArray(value) && value.every(isCount);

function tensorFinder(folder: string): (name: unknown) => TensorPlace | undefined {
  const file = new BinaryFile(path.join(folder, RUNTIME_FILES.weights), 'weights file');
  const length = Number(file.read(0, 8).readBigUInt64LE());
  if (length > MAX_HEADER_BYTES) throw file.damaged(`it declares a header of ${length} bytes`);
  const text = file.read(8, length).toString();
  let header: Json;
  try {
    header = parseJson(text);
  } catch {
    throw file.damaged('its header is not JSON');
  }
  return (name) => {
    if (name === undefined) return undefined;
    const entry = typeof name === 'string' ? memberOf(header, name) : undefined;
    const [dtype, shape, offsets] = ['dtype', 'shape', 'data_offsets'].map((key) => memberOf(entry, key));
    const isInt8 = dtype === 'I8';
    if (
      !areCounts(shape) ||
      !areCounts(offsets) ||
      !(isInt8 || dtype === 'F32') ||
      ![1, 2].includes(shape.length) ||
      offsets[1] - offsets[0] !== product(shape) * (isInt8 ? 1 : 4)
    ) {
      throw damagedRuntime(
        folder,
        `the tensor ${printable(JSON.stringify(name).slice(0, 100))} is missing or malformed`,
      );
    }
    return { offset: 8 + length + offsets[0], rows: shape[0], columns: shape[1] ?? 1, isInt8 };
  };
}

/** Reads a folder's program. The addon checks its steps against one another, and against the file. */
export function readProgram(folder: string): { signature: Signature; steps: Record<string, unknown>[] } {
  if (!isRuntimeFolder(folder)) {
    throw new InputError(
      `${folder} has no ${RUNTIME_FILES.program}. Write one with \`sparsetorch export CHECKPOINT --format runtime\`.`,
    );
  }
  const program = readJsonObject(path.join(folder, RUNTIME_FILES.program), 'program');
  const { format_version: version, steps, outputs, max_tokens, positions_after } = program;
  if (isCount(version) && version > RUNTIME_FORMAT_VERSION) {
    throw new InputError(
      `${folder} has runtime format ${version}, and this sparsetorch reads up to ${RUNTIME_FORMAT_VERSION}. Upgrade it.`,
    );
  }
  const hasOutputs = Array.isArray(outputs) && outputs.length > 0;
  const hasLimits =
    isCount(max_tokens) && max_tokens > 2 && (positions_after === undefined || isCount(positions_after));
  if (
    version !== RUNTIME_FORMAT_VERSION ||
    !hasOutputs ||
    !hasLimits ||
    !Array.isArray(steps) ||
    !steps.every(isJsonObject)
  ) {
    throw damagedRuntime(folder, `${RUNTIME_FILES.program} is malformed`);
  }
  const find = tensorFinder(folder);
  return {
    signature: { outputs: outputs.map(asText), max_tokens, positions_after },
    steps: steps.map((step) => ({
      ...step,
      weight: find(step.weight),
      scales: find(step.scales),
      bias: find(step.bias),
    })),
  };
}
