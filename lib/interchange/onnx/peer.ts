// ONNX Runtime, an optional peer dependency. Nothing here needs libtorch, so a worker can use it.
import type * as Ort from 'onnxruntime-common';
import { codeOf, InputError } from '../../common/errors.js';
import { mapValues } from '../../common/objects.js';
import type { TypedArray } from '../../tensor/dtype.js';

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

/** Tensors by name, as data that can pass between threads. */
export type Arrays = Record<string, { type: string; data: TypedArray; dims: readonly number[] }>;

/** An open ONNX file. */
export interface ArraySession {
  inputNames: readonly string[];
  run(inputs: Arrays): Promise<Arrays>;
  close(): Promise<void>;
}

/** Opens a file on this thread, which each run then holds up. */
export async function openHere(
  file: string,
  threads: number,
  { optimizedPath, exactIntegers }: SessionOptions,
): Promise<ArraySession> {
  const ort = await importRuntime();
  if (!ort) throw new InputError(`Running an ONNX file needs ONNX Runtime. Run \`${INSTALL_RUNTIME}\`.`);
  const entries = {
    // Its threads would otherwise spin between runs, and starve libtorch's.
    force_spinning_stop: '1',
    ...(exactIntegers ? { x64quantprecision: '1' } : {}),
    ...(optimizedPath ? { optimized_model_external_initializers_file_name: 'weights' } : {}),
  };
  const session = await ort.InferenceSession.create(file, {
    intraOpNumThreads: threads,
    logSeverityLevel: 3,
    extra: { session: entries },
    ...(optimizedPath ? { optimizedModelFilePath: optimizedPath, graphOptimizationLevel: 'extended' } : {}),
  });
  return {
    inputNames: session.inputNames,
    async run(inputs) {
      const feeds = mapValues(
        inputs,
        ({ type, data, dims }) => new ort.Tensor(type as 'float32', data as Float32Array, dims),
      );
      const outputs = await session.run(feeds);
      const ordered = Object.fromEntries(session.outputNames.map((name) => [name, outputs[name]]));
      return mapValues(ordered, ({ type, data, dims }) => ({ type, data: data as TypedArray, dims }));
    },
    close: () => session.release(),
  };
}
