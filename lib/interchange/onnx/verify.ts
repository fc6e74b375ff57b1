import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { InputError, messageOf } from '../../common/errors.js';
import { untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { GraphEditor, inputsOf } from './editor.js';
import { loadStructure } from './file.js';
import type { SessionOptions } from './peer.js';
import type { Model } from './proto.js';
import { Session } from './runtime.js';

/** Inputs, with the outputs that the model gives for them. */
export interface Example {
  inputs: Record<string, Tensor>;
  outputs: Tensor[];
}

const FLOAT_PRODUCT = /^(Fused)?(Conv|ConvTranspose|Gemm|MatMul)$/;

/** The modules whose products run in float. `fusesPairs` assumes that a runtime will fuse Q/DQ pairs. */
export function floatLayersOf(model: Model, fusesPairs: boolean): string[] {
  const editor = new GraphEditor(model);
  const isDequantized = (name: string): boolean => editor.producerOf(name)?.opType === 'DequantizeLinear';
  const products = editor.nodes.filter(
    (node) =>
      FLOAT_PRODUCT.test(node.opType ?? '') &&
      !(fusesPairs && inputsOf(node).slice(0, 2).every(isDequantized)),
  );
  return [...new Set(products.map(({ name }) => /([^\s/]*)\//.exec(name ?? '')?.[1] || 'the model'))];
}

/** The largest difference, as a share of the largest magnitude expected. */
function relativeError(actual: Tensor, expected: Tensor): number {
  if (String(actual.shape) !== String(expected.shape)) return Infinity;
  if (expected.numel() === 0) return 0;
  return untracked(() => {
    const a = actual.to({ dtype: 'float64', device: 'cpu' });
    const b = expected.to({ dtype: 'float64', device: 'cpu' });
    const isSame = a.eq(b).logicalOr(a.isnan().logicalAnd(b.isnan()));
    const difference = a.sub(b).abs().maskedFill(isSame, 0).max().item();
    return difference / Math.max(1e-6, b.abs().maskedFill(b.isfinite().logicalNot(), 0).max().item());
  });
}

async function errorOn(file: string, examples: Example[], options: SessionOptions): Promise<number> {
  let session: Session | undefined;
  try {
    session = await Session.open(file, options);
    let worst = 0;
    for (const { inputs, outputs } of examples) {
      const actual = Object.values(await session.run(inputs));
      worst = Math.max(worst, ...outputs.map((expected, index) => relativeError(actual[index], expected)));
    }
    return worst;
  } catch (error) {
    throw new InputError(`${file} was written, but ONNX Runtime cannot run it: ${messageOf(error)}`);
  } finally {
    await session?.close();
  }
}

/** How far a file is from its model, as a share of the outputs' range. */
export interface Verification {
  error: number;
  /** Of a quantized model, when 8-bit products cannot saturate. */
  exactError?: number;
  floatLayers: string[];
}

/** Runs the file in ONNX Runtime, and compares it with the model's own outputs. */
export async function verify(file: string, examples: Example[], isQuantized: boolean): Promise<Verification> {
  const scratch = fs.mkdtempSync(path.join(os.tmpdir(), 'sparsetorch-'));
  try {
    const optimizedPath = path.join(scratch, 'optimized.onnx');
    const error = await errorOn(file, examples, { optimizedPath });
    // ONNX Runtime fails to set this mode up for some graphs; it only serves to explain an error.
    const exactError =
      isQuantized && error > 0.02
        ? await errorOn(file, examples, { exactIntegers: true }).catch(() => undefined)
        : undefined;
    return { error, exactError, floatLayers: floatLayersOf(loadStructure(optimizedPath), false) };
  } finally {
    fs.rmSync(scratch, { recursive: true, force: true });
  }
}
