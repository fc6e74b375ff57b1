// ONNX Runtime, an optional peer dependency.
import type * as Ort from 'onnxruntime-common';
import { codeOf, InputError } from '../../common/errors.js';
import { mapValues } from '../../common/objects.js';
import { fromBytes } from '../../tensor/create.js';
import { getNumThreads } from '../../tensor/device.js';
import { bytesOf, type DType, type TypedArray } from '../../tensor/dtype.js';
import type { Tensor } from '../../tensor/tensor.js';

/** Not a literal in the import, so that this compiles where the package is not installed. */
const PACKAGE: string = 'onnxruntime-node';

async function importRuntime(): Promise<typeof Ort | undefined> {
  try {
    return (await import(PACKAGE)) as typeof Ort;
  } catch (error) {
    if (codeOf(error) === 'ERR_MODULE_NOT_FOUND') return undefined;
    throw error;
  }
}

/** True if onnxruntime-node is installed. */
export async function hasRuntime(): Promise<boolean> {
  return (await importRuntime()) !== undefined;
}

/** The command that installs it, without its CUDA files. */
export const INSTALL_RUNTIME = 'ONNXRUNTIME_NODE_INSTALL=skip npm install onnxruntime-node';

/** How to open a file. */
export interface SessionOptions {
  /** Also writes the graph as ONNX Runtime will run it. */
  optimizedPath?: string;
  /** Avoids the saturating 8-bit products of x86 CPUs without VNNI, at some cost in speed. */
  exactIntegers?: boolean;
}

/** An ONNX file, ready to run on our tensors. */
export class Session {
  private constructor(
    private readonly ort: typeof Ort,
    private readonly session: Ort.InferenceSession,
  ) {}

  static async open(file: string, { optimizedPath, exactIntegers }: SessionOptions = {}): Promise<Session> {
    const ort = await importRuntime();
    if (!ort) throw new InputError(`Running an ONNX file needs ONNX Runtime. Run \`${INSTALL_RUNTIME}\`.`);
    const entries = {
      // Its threads would otherwise spin between runs, and starve libtorch's.
      force_spinning_stop: '1',
      ...(exactIntegers ? { x64quantprecision: '1' } : {}),
      ...(optimizedPath ? { optimized_model_external_initializers_file_name: 'weights' } : {}),
    };
    const session = await ort.InferenceSession.create(file, {
      intraOpNumThreads: getNumThreads(),
      logSeverityLevel: 3,
      extra: { session: entries },
      ...(optimizedPath ? { optimizedModelFilePath: optimizedPath, graphOptimizationLevel: 'extended' } : {}),
    });
    return new Session(ort, session);
  }

  get inputNames(): readonly string[] {
    return this.session.inputNames;
  }

  async run(inputs: Readonly<Record<string, Tensor>>): Promise<Record<string, Tensor>> {
    const feeds = mapValues(inputs, (input) => {
      const data = input.dtype === 'float16' ? new Uint16Array(input.bytes().buffer) : input.data();
      return new this.ort.Tensor(input.dtype as 'float32', data as Float32Array, input.shape);
    });
    const outputs = await this.session.run(feeds);
    const ordered = Object.fromEntries(this.session.outputNames.map((name) => [name, outputs[name]]));
    return mapValues(ordered, ({ data, type, dims }) =>
      fromBytes(bytesOf(data as TypedArray), type as DType, dims),
    );
  }

  async close(): Promise<void> {
    await this.session.release();
  }
}
