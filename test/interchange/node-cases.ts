// Runs the cases that test/oracles/onnx_nodes.py writes.
import fs from 'node:fs';
import path from 'node:path';
import { gunzipSync } from 'node:zlib';
import { models, tensor, Tensor } from 'sparsetorch';

/** The cases that docs/formats.md says we differ from. */
const DIFFERENT = [
  /resize_downsample_scales_(linear|cubic)_align_corners/,
  /averagepool_3d_dilations_large_count_include_pad_is_1_ceil_mode_is_True/,
  /logsoftmax_small_log_probability|geglu_(approximate_none_)?expanded/,
  /^test_scan_sum$/,
];

function valuesOf({ dtype, bytes }) {
  const { buffer } = Uint8Array.from(Buffer.from(bytes, 'base64'));
  return dtype.includes('float') ? new Float64Array(buffer) : new BigInt64Array(buffer);
}

function difference(actual, expected, { rtol, atol }) {
  if (actual.dtype !== expected.dtype) return `${actual.dtype}, not ${expected.dtype}`;
  if (String(actual.shape) !== String(expected.shape)) return `[${actual.shape}], not [${expected.shape}]`;
  const ours = Array.from(actual.detach().data(), Number);
  const theirs = Array.from(valuesOf(expected), Number);
  // The cases' own tolerance is under one step of a narrow float.
  const step = { float16: 2 ** -9, bfloat16: 2 ** -6 }[expected.dtype] ?? 0;
  const isClose = (a, b) => Object.is(a, b) || Math.abs(a - b) <= atol + Math.max(rtol, step) * Math.abs(b);
  const at = ours.findIndex((value, index) => !isClose(value, theirs[index]));
  return at < 0 ? undefined : `${ours[at]}, not ${theirs[at]}`;
}

/** The names of the cases that pass, and what is wrong with each other one. */
export function runNodeCases(file, folder) {
  const { cases } = JSON.parse(gunzipSync(fs.readFileSync(file)).toString());
  const passed = [];
  const failed = {};
  for (const each of cases.filter(({ name }) => !DIFFERENT.some((pattern) => pattern.test(name)))) {
    try {
      fs.writeFileSync(path.join(folder, 'case.onnx'), Buffer.from(each.model, 'base64'));
      const inputs = each.inputs.map((input) =>
        tensor(valuesOf(input), { dtype: input.dtype, shape: input.shape }),
      );
      const result = models.fromPretrained(path.join(folder, 'case.onnx')).forward(...inputs);
      const outputs = result instanceof Tensor ? [result] : Object.values(result);
      const problem = each.outputs
        .map((expected, at) => difference(outputs[at], expected, each))
        .find(Boolean);
      if (problem) failed[each.name] = problem;
      else passed.push(each.name);
    } catch (error) {
      failed[each.name] = error.message;
    }
  }
  return { passed, failed };
}
