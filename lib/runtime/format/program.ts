// A program as a file's header holds it.
import type { EngineBytes } from '../engine/engine.js';
import { asText } from '../support/objects.js';
import { type ENCODINGS, RUNTIME_FORMAT_VERSION } from './operators.js';
import { filePieces, type Header, type TensorBytes } from './safetensors.js';
import type { Signature } from './signature.js';
import { mapTensors, type Step, type StepOutput } from './steps.js';

/** A model's steps, and what its callers give and get. */
export interface RuntimeProgram<Stored> {
  signature: Signature;
  steps: Step<Stored>[];
  outputs: StepOutput[];
}

/** A tensor of the file, by name. */
export interface NamedTensor {
  name: string;
  dtype: string;
}

/** Programs in memory, and older files, tell an encoding by a tensor's type and its place. */
function encodingOf(op: string, key: string, dtype: string): keyof typeof ENCODINGS {
  if (dtype !== 'U8') return dtype === 'I8' ? 'int8' : 'float32';
  if (key === 'mask') return 'bits';
  return op === 'lookup' ? 'int4' : 'int6';
}

/** JSON has no infinities, so they are spelt out. */
const spelt = (_key: string, value: unknown): unknown =>
  typeof value === 'number' && !Number.isFinite(value) ? String(value) : value;

/** What the engine reads of a file's metadata. `features` are those that the rest of the file requires. */
export function programMetadata(
  { steps, outputs }: Omit<RuntimeProgram<NamedTensor>, 'signature'>,
  features: readonly string[] = [],
): Header['metadata'] {
  const required = new Set(features);
  const written = steps.map((step) => {
    const { postOps = [], ...rest } = mapTensors(step, ({ name, dtype }, key) => {
      const encoding = encodingOf(step.op, key, dtype);
      required.add(`encoding:${encoding}`);
      return { tensor: name, encoding };
    });
    required.add(`op:${step.op}`);
    if (step.pooling) required.add(`pooling:${step.pooling}`);
    for (const { op } of postOps) required.add(`post_op:${op}`);
    return { ...rest, post_ops: postOps.length > 0 ? postOps : undefined };
  });
  const results = outputs.map(({ step, features_first }) => ({ step, features_first }));
  return {
    format_version: String(RUNTIME_FORMAT_VERSION),
    requires: JSON.stringify([...required].sort()),
    program: JSON.stringify({ steps: written, outputs: results }, spelt),
  };
}

/** The same steps with each tensor named by its step's position and its role, and those tensors. */
export function withNamedTensors(steps: readonly Step<TensorBytes>[]): {
  steps: Step<NamedTensor>[];
  tensors: Record<string, TensorBytes>;
} {
  const tensors: Record<string, TensorBytes> = {};
  const named = steps.map((step, position) =>
    mapTensors(step, (tensor, key) => {
      const name = `${position}.${key}`;
      tensors[name] = tensor;
      return { name, dtype: tensor.dtype };
    }),
  );
  return { steps: named, tensors };
}

/** A program in memory, as the engine takes it. */
export function engineBytesOf({
  steps,
  outputs,
}: Omit<RuntimeProgram<TensorBytes>, 'signature'>): EngineBytes {
  const named = withNamedTensors(steps);
  return { pieces: filePieces(programMetadata({ steps: named.steps, outputs }), named.tensors) };
}

/** A model as the executor needs it. */
export interface LoadableModel {
  /** For messages; absent for one that was never stored. */
  name?: string;
  bytes: EngineBytes;
  /** What those bytes must have, if they were stored with one. */
  checksum?: string;
  signature: Signature;
  /** The names of its input steps, and the positions of the steps that it gives. */
  inputNames: string[];
  outputSteps: number[];
}

/** What the executor needs to know of a program, beside its bytes. */
export function outlineOf({
  signature,
  steps,
  outputs,
}: RuntimeProgram<unknown>): Omit<LoadableModel, 'bytes'> {
  return {
    signature,
    inputNames: steps.flatMap(({ op, name }) => (op === 'input' ? asText(name ?? '') : [])),
    outputSteps: outputs.map(({ step }) => step),
  };
}
