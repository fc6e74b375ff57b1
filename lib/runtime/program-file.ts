// runtime.json and runtime.safetensors: a model as steps, and the tensors that they name.
import fs from 'node:fs';
import path from 'node:path';
import { BinaryFile } from '../common/binary-file.js';
import { InputError, memberOf, printable } from '../common/errors.js';
import { readJsonObject } from '../common/files.js';
import { product } from '../common/numbers.js';
import { asText, isJsonObject, type Json, parseJson } from '../common/objects.js';
import { Tensor } from '../tensor/tensor.js';
import type { MatrixSource, ProgramSource } from './addon.js';
import { mapTensors, type Step, type StepEdge, type StepOutput } from './steps.js';

/** The names of a runtime folder's two files. */
export const RUNTIME_FILES = { program: 'runtime.json', weights: 'runtime.safetensors' };
/** Of runtime.json. */
export const RUNTIME_FORMAT_VERSION = 2;

const MAX_HEADER_BYTES = 10_000_000;

const ELEMENT_BYTES = new Map<unknown, number>([
  ['F32', 4],
  ['I8', 1],
  ['U8', 1],
]);

/** What runtime.json says of a model that takes tokens. Its result is its last step. */
export interface TextSignature {
  /** With several, each is one column of the last step. */
  outputs: string[];
  max_tokens: number;
  /** Set where only real tokens are numbered, from just after this padding id. */
  positions_after?: number;
}

/** An input or an output. Its shape leaves out the batch. */
export interface NamedShape {
  name: string;
  shape: number[];
}

/** What runtime.json says of a model that takes arrays of floats. */
export interface ArraySignature {
  inputs: NamedShape[];
  outputs: (NamedShape & StepOutput)[];
}

/** What runtime.json says beside its steps. */
export type Signature = TextSignature | ArraySignature;

/** A model's steps, and what its callers give and get. */
export interface WholeProgram {
  signature: Signature;
  steps: Step<Tensor>[];
}

/** True for a model that takes tokens. */
export function isForText(signature: Signature): signature is TextSignature {
  return !('inputs' in signature);
}

/** The steps that a program's caller gets. */
export function outputStepsOf(signature: Signature, stepCount: number): StepOutput[] {
  return isForText(signature) ? [{ step: stepCount - 1 }] : signature.outputs;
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

function tensorFinder(folder: string): (name: unknown) => MatrixSource {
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
    const entry = typeof name === 'string' ? memberOf(header, name) : undefined;
    const [dtype, shape, offsets] = ['dtype', 'shape', 'data_offsets'].map((key) => memberOf(entry, key));

    if (
      !areCounts(shape) ||
      !areCounts(offsets) ||
      ![1, 2].includes(shape.length) ||
      offsets[1] - offsets[0] !== product(shape) * (ELEMENT_BYTES.get(dtype) ?? NaN)
    ) {
      throw damagedRuntime(
        folder,
        `the tensor ${printable(JSON.stringify(name).slice(0, 100))} is missing or malformed`,
      );
    }
    return { offset: 8 + length + offsets[0], rows: shape[0], columns: shape[1] ?? 1, dtype: String(dtype) };
  };
}

function areNamedShapes(list: unknown): boolean {
  const fits = (entry: unknown): boolean =>
    typeof memberOf(entry, 'name') === 'string' && areCounts(memberOf(entry, 'shape'));
  return Array.isArray(list) && list.length > 0 && list.every(fits);
}

function signatureIn({
  inputs,
  outputs,
  max_tokens,
  positions_after,
}: Record<string, unknown>): Signature | undefined {
  if (inputs !== undefined) {
    return areNamedShapes(inputs) && areNamedShapes(outputs)
      ? ({ inputs, outputs } as ArraySignature)
      : undefined;
  }
  const hasLimits =
    isCount(max_tokens) && max_tokens > 2 && (positions_after === undefined || isCount(positions_after));
  if (!hasLimits || !Array.isArray(outputs) || outputs.length === 0) return undefined;
  return { outputs: outputs.map(asText), max_tokens, positions_after };
}

/** Format 1 gave a step one activation and one residual, where it now has edges. */
function fromFormat1({ activation, residual, ...step }: Record<string, Json>): Record<string, Json> {
  const edges: Json[] = [];
  if (activation === 'relu') edges.push({ op: 'clamp', numbers: [0, null] });
  else if (activation !== undefined) edges.push({ op: activation });
  if (residual !== undefined) edges.push({ op: 'add', input: residual });
  return { ...step, edges, ...(step.op === 'first_tokens' && { op: 'pool', pooling: 'first' }) };
}

function isStep(step: Json): step is Record<string, Json> {
  if (!isJsonObject(step)) return false;
  return step.edges === undefined || (Array.isArray(step.edges) && step.edges.every(isJsonObject));
}

/** JSON has no infinities, so a clamp's missing bound is null. */
function withBounds(edge: StepEdge<unknown>): StepEdge<unknown> {
  if (edge.op !== 'clamp' || !Array.isArray(edge.numbers)) return edge;
  const [low, high]: (number | null)[] = edge.numbers;
  return { ...edge, numbers: [low ?? -Infinity, high ?? Infinity] };
}

/** Reads a folder's program. The addon checks its steps against one another, and against the file. */
export function readProgram(folder: string): { signature: Signature; source: ProgramSource } {
  if (!isRuntimeFolder(folder)) {
    throw new InputError(
      `${folder} has no ${RUNTIME_FILES.program}. Write one with \`sparsetorch export CHECKPOINT --format runtime\`.`,
    );
  }
  const program = readJsonObject(path.join(folder, RUNTIME_FILES.program), 'program');
  const { format_version: version, steps } = program;
  if (isCount(version) && version > RUNTIME_FORMAT_VERSION) {
    throw new InputError(
      `${folder} has runtime format ${version}, and this sparsetorch reads up to ${RUNTIME_FORMAT_VERSION}. Upgrade it.`,
    );
  }
  const signature = signatureIn(program);
  if (!isCount(version) || version === 0 || !signature || !Array.isArray(steps) || !steps.every(isStep)) {
    throw damagedRuntime(folder, `${RUNTIME_FILES.program} is malformed`);
  }
  const find = tensorFinder(folder);
  const current = (version === 1 ? steps.map(fromFormat1) : steps) as unknown as Step<unknown>[];
  const source = {
    steps: current.map((step) => mapTensors({ ...step, edges: step.edges?.map(withBounds) }, find)),
    outputs: outputStepsOf(signature, steps.length),
    file: path.join(folder, RUNTIME_FILES.weights),
  };
  return { signature, source };
}
