// A program as a file's header holds it.
import type { EngineBytes } from '../engine/engine.js';
import { asText, getOrAdd } from '../support/objects.js';
import { CASCADE, type CascadeRule } from './cascade.js';
import { type ENCODINGS, RUNTIME_FORMAT_VERSION, SHARED_TENSORS } from './operators.js';
import { filePieces, type Header, type TensorBytes } from './safetensors.js';
import type { Signature } from './signature.js';
import { mapTensors, type Step, type StepOutput } from './steps.js';

/** A model's steps, and what its callers give and get. */
export interface RuntimeProgram<Stored> {
  signature: Signature;
  steps: Step<Stored>[];
  outputs: StepOutput[];
  firstTier?: FirstTier<Stored>;
}

/** A small model that answers in a program's place when it is sure. */
export interface FirstTier<Stored> {
  steps: Step<Stored>[];
  outputs: StepOutput[];
  rule: CascadeRule;
  /** By token id. */
  strangeness: Uint8Array;
}

/** The same program with each list of steps converted. */
export function mapSteps<From, To>(
  { firstTier, ...program }: RuntimeProgram<From>,
  convert: (steps: Step<From>[]) => Step<To>[],
): RuntimeProgram<To> {
  return {
    ...program,
    steps: convert(program.steps),
    firstTier: firstTier && { ...firstTier, steps: convert(firstTier.steps) },
  };
}

/** The part of a program that the engine reads. */
type Graph<Stored> = Pick<RuntimeProgram<Stored>, 'steps' | 'outputs'>;

/** A tensor of the file, by name. */
export interface NamedTensor {
  name: string;
  dtype: string;
}

/** Programs in memory, and older files, tell an encoding by a tensor's type and its place. */
function encodingOf({ op, encoding }: Step<unknown>, key: string, dtype: string): keyof typeof ENCODINGS {
  if (dtype !== 'U8') return dtype === 'I8' ? 'int8' : 'float32';
  if (key === 'mask') return 'bits';
  return encoding ?? (op === 'lookup' ? 'int4' : 'int6');
}

/** JSON has no infinities, so they are spelt out. */
const spelt = (_key: string, value: unknown): unknown =>
  typeof value === 'number' && !Number.isFinite(value) ? String(value) : value;

/** As JSON. What it requires is added to `required`. */
function graphText({ steps, outputs }: Graph<NamedTensor>, required: Set<string>): string {
  const written = steps.map((step) => {
    const { postOps = [], ...rest } = mapTensors(step, ({ name, dtype }, key) => {
      const encoding = encodingOf(step, key, dtype);
      required.add(`encoding:${encoding}`);
      return { tensor: name, encoding };
    });
    required.add(`op:${step.op}`);
    if (step.pooling) required.add(`pooling:${step.pooling}`);
    for (const { op } of postOps) required.add(`post_op:${op}`);
    return { ...rest, encoding: undefined, post_ops: postOps.length > 0 ? postOps : undefined };
  });
  const results = outputs.map(({ step, features_first }) => ({ step, features_first }));
  return JSON.stringify({ steps: written, outputs: results }, spelt);
}

/** What the engine reads of a file's metadata. `features` are those that the rest of the file requires. */
export function programMetadata(
  program: Omit<RuntimeProgram<NamedTensor>, 'signature'>,
  features: readonly string[] = [],
): Header['metadata'] {
  const { firstTier } = program;
  const required = new Set(firstTier ? [...features, CASCADE.feature] : features);
  const text = graphText(program, required);
  const cascade = firstTier && {
    [CASCADE.programKey]: graphText(firstTier, required),
    [CASCADE.ruleKey]: JSON.stringify(firstTier.rule),
  };
  return {
    format_version: String(RUNTIME_FORMAT_VERSION),
    requires: JSON.stringify([...required].sort()),
    program: text,
    ...cascade,
  };
}

/** A program's metadata, and its tensors, each named by its step's position and its role. */
export function laidOut(
  { steps, outputs, firstTier }: Omit<RuntimeProgram<TensorBytes>, 'signature'>,
  features: readonly string[] = [],
): { metadata: Header['metadata']; tensors: Record<string, TensorBytes> } {
  const tensors: Record<string, TensorBytes> = {};
  const names = new Map<TensorBytes, string>();
  const required = new Set(features);
  const named = (own: Step<TensorBytes>[], prefix: string): Step<NamedTensor>[] =>
    own.map((step, position) =>
      mapTensors(step, (tensor, key) => {
        if (names.has(tensor)) required.add(SHARED_TENSORS);
        const name = getOrAdd(names, tensor, () => `${prefix}${position}.${key}`);
        tensors[name] = tensor;
        return { name, dtype: tensor.dtype };
      }),
    );
  const program = {
    steps: named(steps, ''),
    outputs,
    firstTier: firstTier && { ...firstTier, steps: named(firstTier.steps, `${CASCADE.programKey}.`) },
  };
  const bytes = firstTier?.strangeness;
  if (bytes) tensors[CASCADE.tensor] = { dtype: 'U8', shape: [bytes.length], bytes };
  return { metadata: programMetadata(program, [...required]), tensors };
}

/** A program in memory, as the engine takes it. */
export function engineBytesOf(program: Omit<RuntimeProgram<TensorBytes>, 'signature'>): EngineBytes {
  const { metadata, tensors } = laidOut(program);
  return { pieces: filePieces(metadata, tensors) };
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
  firstTier?: Omit<FirstTier<never>, 'steps'>;
}

/** What the executor needs to know of a program, beside its bytes. */
export function outlineOf({
  signature,
  steps,
  outputs,
  firstTier,
}: RuntimeProgram<unknown>): Omit<LoadableModel, 'bytes'> {
  return {
    signature,
    inputNames: steps.flatMap(({ op, name }) => (op === 'input' ? asText(name ?? '') : [])),
    outputSteps: outputs.map(({ step }) => step),
    firstTier: firstTier && {
      outputs: firstTier.outputs,
      rule: firstTier.rule,
      strangeness: firstTier.strangeness,
    },
  };
}
