// Writes a program as runtime.json and runtime.safetensors.
import fs from 'node:fs';
import path from 'node:path';
import { sum } from '../common/numbers.js';
import { writeSafetensors } from '../formats/safetensors.js';
import { RUNTIME_FILES, RUNTIME_FORMAT_VERSION, type WholeProgram } from '../runtime/program-file.js';
import { mapTensors, type Step } from '../runtime/steps.js';
import { cat, stack, tensor, zeros } from '../tensor/create.js';
import { call } from '../tensor/dispatch.js';
import { bytesPerElement } from '../tensor/dtype.js';
import { discarding, tensorsIn, untracked } from '../tensor/scope.js';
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

/** The same step in as few bytes as lose nothing. */
const compacted = (step: Step<Tensor>): Step<Tensor> => inSixBits(withoutZeros(step));

/** What a step's tensors take in the file. */
export function storedBytesOf(step: Step<Tensor>): number {
  return untracked(() => sum(tensorsIn(compacted(step)).map(({ nbytes }) => nbytes)));
}

/** Each tensor is named by its step's position and its role. */
export function writeProgram({ signature, steps }: WholeProgram, folder: string): void {
  discarding(() => {
    const tensors: Record<string, Tensor> = {};
    const named = steps.map((step, position) =>
      mapTensors(compacted(step), (values, key) => {
        tensors[`${position}.${key}`] = values.detach().contiguous();
        return `${position}.${key}`;
      }),
    );
    writeSafetensors(path.join(folder, RUNTIME_FILES.weights), tensors);
    const program = { format_version: RUNTIME_FORMAT_VERSION, ...signature, steps: named };
    fs.writeFileSync(path.join(folder, RUNTIME_FILES.program), JSON.stringify(program));
  });
}
