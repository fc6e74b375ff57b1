// Writes a program as runtime.safetensors, which is the whole model.
import fs from 'node:fs';
import path from 'node:path';
import { crc32 } from 'node:zlib';
import { packedInPairs } from '../algorithms/quantization/rows.js';
import { writePieces } from '../common/binary-file.js';
import { writeAtomically } from '../common/files.js';
import { sum } from '../common/numbers.js';
import { getOrAdd } from '../common/objects.js';
import { stepsAsBytes } from '../compiler/sections.js';
import { type Config, inputShapeIn } from '../runtime/format/config.js';
import { FORMAT_NAME } from '../runtime/format/format-3.js';
import { RUNTIME_FORMAT_VERSION } from '../runtime/format/operators.js';
import { laidOut, mapSteps, type RuntimeProgram } from '../runtime/format/program.js';
import { filePieces, type TensorBytes } from '../runtime/format/safetensors.js';
import { isForText, type Signature } from '../runtime/format/signature.js';
import { SKIPS } from '../runtime/format/skips.js';
import { CERTAINTY, type Certainty } from '../runtime/tasks/certainty.js';
import type { Step } from '../runtime/format/steps.js';
import { RUNTIME_FILES } from '../runtime/format/stored-model.js';
import { tokenizerFeatures, tokenizerTensors } from '../runtime/format/tokenizer-tables.js';
import { IMAGE_TASK } from '../runtime/images/image-pipeline.js';
import { servedTaskOf } from '../runtime/tasks/registry.js';
import type { StoredTokenizer } from '../runtime/tokenizer/description.js';
import { cat, stack, tensor, zeros } from '../tensor/create.js';
import { call } from '../tensor/dispatch.js';
import { bytesPerElement } from '../tensor/dtype.js';
import { tensorsIn, untracked } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';

/** A weight without its zeros, and with a bit for each place, if that is smaller. */
function withoutZeros(step: Step<Tensor>): Step<Tensor> {
  const { op, weight } = step;
  if (op !== 'linear' || !weight) return step;
  const isKept = weight.ne(0);
  const saved = (weight.numel() - isKept.countNonzero().item()) * bytesPerElement(weight.dtype);
  const [rows, columns] = weight.shape;
  const rowBytes = Math.ceil(columns / 8);
  if (saved <= rows * rowBytes) return step;
  const bits = cat([isKept.to('uint8'), zeros([rows, 8 * rowBytes - columns], { dtype: 'uint8' })], 1);
  const places = tensor([1, 2, 4, 8, 16, 32, 64, 128], { dtype: 'uint8' });
  const mask = bits.reshape(rows, rowBytes, 8).mul(places).sum(2).to('uint8');
  return { ...step, weight: weight.maskedSelect(isKept), mask };
}

/** Int8 levels that six bits can hold, each with 32 added, four to three bytes. */
function inSixBits(step: Step<Tensor>): Step<Tensor> {
  const { op, weight, mask } = step;
  if (op !== 'linear' || weight?.dtype !== 'int8' || mask || weight.size(1) % 4 !== 0) return step;
  if (weight.min().item() < -32 || weight.max().item() > 31) return step;
  const [a, b, c, d] = weight.add(32).to('uint8').reshape(weight.size(0), -1, 4).unbind(2);
  // Products in eight bits wrap around, which drops the bits that go into the next byte.
  const shiftedDown = (levels: Tensor, bits: number): Tensor =>
    call('bitwise_right_shift.Tensor_Scalar', levels, bits);
  const bytes = [a.add(b.mul(64)), shiftedDown(b, 2).add(c.mul(16)), shiftedDown(c, 4).add(d.mul(4))];
  return { ...step, weight: stack(bytes, 2).flatten(1) };
}

/** Int8 levels that four bits can hold, two to a byte. Mostly zeros take less with a mask. */
function inFourBits(step: Step<Tensor>): Step<Tensor> | undefined {
  const { op, weight } = step;
  if (op !== 'linear' || weight?.dtype !== 'int8' || weight.size(1) % 2 !== 0) return undefined;
  if (weight.min().item() < -8 || weight.max().item() > 7) return undefined;
  if (weight.countNonzero().item() < (3 / 8) * weight.numel()) return undefined;
  return { ...step, weight: packedInPairs(weight), encoding: 'int4_layer' };
}

/** The same step in as few bytes as lose nothing. */
const compacted = (step: Step<Tensor>): Step<Tensor> => inFourBits(step) ?? inSixBits(withoutZeros(step));

/** What a step's tensors take in the file. */
export function storedBytesOf(step: Step<Tensor>): number {
  return untracked(() => sum(tensorsIn(compacted(step)).map(({ nbytes }) => nbytes)));
}

/** What a model's file holds beside its program. */
export interface ServingParts {
  config: Config;
  tokenizer: StoredTokenizer | undefined;
}

const LENGTH_BYTES = 8;
/** It is computed with zeros in its own place. */
const BLANK_CHECKSUM = 'crc32:00000000';

function fillInChecksum(pieces: Uint8Array[]): void {
  // zlib starts anew at an empty piece.
  const checksum = pieces.reduce((before, piece) => (piece.length > 0 ? crc32(piece, before) : before), 0);
  const head = Buffer.from(pieces[0].buffer, pieces[0].byteOffset, pieces[0].length);
  head.write(`crc32:${checksum.toString(16).padStart(8, '0')}`, head.indexOf(BLANK_CHECKSUM));
}

function featuresOf({ config, tokenizer }: ServingParts, signature: Signature): string[] {
  const task = isForText(signature) ? servedTaskOf(config) : inputShapeIn(config) && IMAGE_TASK;
  return [
    ...(task ? [`task:${task}`] : []),
    ...(tokenizer ? tokenizerFeatures(tokenizer) : []),
    ...(isForText(signature) && signature.skips ? [SKIPS.feature] : []),
    ...(CERTAINTY.key in config ? [CERTAINTY.feature] : []),
  ];
}

/** The model's file, with no checksum yet. */
export function runtimeFilePieces(program: RuntimeProgram<Tensor>, parts: ServingParts): Uint8Array[] {
  const { signature } = program;
  const { config, tokenizer } = parts;
  const layers = new Map<Tensor, { step: Step<Tensor>; stored: Step<TensorBytes> }>();
  const storedStep = (step: Step<Tensor>): Step<TensorBytes> => {
    const [own] = untracked(() => stepsAsBytes([compacted(step)]));
    const first = step.weight && getOrAdd(layers, step.weight, () => ({ step, stored: own }));
    if (!first || first.step.bias !== step.bias || first.step.scales !== step.scales) return own;
    // Blocks that share a layer store it once.
    const { weight, mask, scales, bias } = first.stored;
    return { ...own, weight, mask, scales, bias };
  };
  const stored = mapSteps(program, (steps) => steps.map(storedStep));
  const { metadata: ofProgram, tensors } = laidOut(stored, featuresOf(parts, signature));
  const metadata = {
    checksum: BLANK_CHECKSUM,
    format: FORMAT_NAME,
    ...ofProgram,
    signature: JSON.stringify(signature),
    config: JSON.stringify(config),
    tokenizer: tokenizer && JSON.stringify(tokenizer.description),
  };
  return filePieces(metadata, { ...tensors, ...(tokenizer && tokenizerTensors(tokenizer)) });
}

/** Writes the model's file, and a runtime.json from which earlier releases learn that they cannot read it. */
export function writeRuntimeModel(
  program: RuntimeProgram<Tensor>,
  parts: ServingParts,
  folder: string,
): void {
  const pieces = runtimeFilePieces(program, parts);
  fillInChecksum(pieces);
  writePieces(path.join(folder, RUNTIME_FILES.model), pieces);
  const pointer = { format_version: RUNTIME_FORMAT_VERSION, model: RUNTIME_FILES.model };
  fs.writeFileSync(path.join(folder, RUNTIME_FILES.program), `${JSON.stringify(pointer)}\n`);
}

/** Adds to a written model's file what it has since been found to be sure of. */
export function stateCertainty(file: string, certainty: Certainty): void {
  const bytes = fs.readFileSync(file);
  const headerEnd = LENGTH_BYTES + Number(bytes.readBigUInt64LE());
  const header = JSON.parse(bytes.subarray(LENGTH_BYTES, headerEnd).toString()) as {
    __metadata__: Record<string, string>;
  };
  const { config, requires } = header.__metadata__;
  Object.assign(header.__metadata__, {
    checksum: BLANK_CHECKSUM,
    config: JSON.stringify({ ...(JSON.parse(config) as Config), [CERTAINTY.key]: certainty }),
    requires: JSON.stringify([...new Set([...(JSON.parse(requires) as string[]), CERTAINTY.feature])]),
  });
  const text = Buffer.from(JSON.stringify(header));
  // Spaces pad it, so that the tensors stay aligned.
  const head = Buffer.alloc(LENGTH_BYTES * (1 + Math.ceil(text.length / LENGTH_BYTES)), ' ');
  head.writeBigUInt64LE(BigInt(head.length - LENGTH_BYTES));
  text.copy(head, LENGTH_BYTES);
  const pieces = [head, bytes.subarray(headerEnd)];
  fillInChecksum(pieces);
  writeAtomically(file, (draft) => writePieces(draft, pieces));
}
