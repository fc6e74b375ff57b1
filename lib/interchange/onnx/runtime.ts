import { mapValues } from '../../common/objects.js';
import { fromBytes } from '../../tensor/create.js';
import { getNumThreads } from '../../tensor/device.js';
import { bytesOf, type DType, type TypedArray } from '../../tensor/dtype.js';
import type { Tensor } from '../../tensor/tensor.js';
import { type ArraySession, openHere, type SessionOptions } from './peer.js';
import { openInWorker } from './session-thread.js';

/** An ONNX file, ready to run on our tensors. */
export class Session {
  private constructor(private readonly session: ArraySession) {}

  /** On the main thread: for checks and timings. */
  static async open(file: string, options: SessionOptions = {}): Promise<Session> {
    return new Session(await openHere(file, getNumThreads(), options));
  }

  /** Off the main thread: for serving. */
  static async serve(file: string, threads: number): Promise<Session> {
    return new Session(await openInWorker(file, threads));
  }

  get inputNames(): readonly string[] {
    return this.session.inputNames;
  }

  async run(inputs: Readonly<Record<string, Tensor>>): Promise<Record<string, Tensor>> {
    const feeds = mapValues(inputs, (input) => {
      const data = input.dtype === 'float16' ? new Uint16Array(input.bytes().buffer) : input.data();
      return { type: input.dtype, data: data as TypedArray, dims: input.shape };
    });
    const outputs = await this.session.run(feeds);
    return mapValues(outputs, ({ data, type, dims }) => fromBytes(bytesOf(data), type as DType, dims));
  }

  close(): Promise<void> {
    return this.session.close();
  }
}
