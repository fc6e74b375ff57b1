// A flat program, as ONNX and torch.export files have: steps that read and write values by name.
import { InputError, messageOf } from '../../common/errors.js';
import { CaptureError } from '../../graph/graph.js';
import type { Tensor } from '../../tensor/tensor.js';

/** What a step can ask of the model that runs it. */
export interface Runner {
  /** Runs a branch or a loop's body, which sees the values around it. */
  run(body: Body, inputs: unknown[]): unknown[];
  callLayer(name: string, input: Tensor): Tensor;
}

/** One operator. An input that is `''` is left out. */
export interface Step {
  /** What errors call it. */
  label: string;
  inputs: readonly string[];
  outputs: readonly string[];
  run(args: unknown[], runner: Runner): readonly unknown[];
}

/** Steps, with the names of their parameters and results. */
export interface Body {
  inputs: readonly string[];
  steps: readonly Step[];
  outputs: readonly string[];
}

/** What a body finds beside its own values. */
export interface Surroundings {
  read(name: string): unknown;
  callLayer: Runner['callLayer'];
}

/** An error that already says where it arose. */
class StepError extends InputError {}

/** Returns the body's outputs. */
export function runBody(body: Body, inputs: readonly unknown[], around: Surroundings): unknown[] {
  const values = new Map(body.inputs.map((name, index) => [name, inputs[index]]));
  const read = (name: string): unknown =>
    values.has(name) || name === '' ? values.get(name) : around.read(name);
  const { callLayer } = around;
  const runner: Runner = { callLayer, run: (inner, args) => runBody(inner, args, { read, callLayer }) };
  for (const step of body.steps) {
    try {
      const results = step.run(step.inputs.map(read), runner);
      for (const [index, name] of step.outputs.entries()) {
        if (name !== '') values.set(name, results[index]);
      }
    } catch (error) {
      if (error instanceof CaptureError || error instanceof StepError) throw error;
      throw new StepError(`The model's ${step.label} failed: ${messageOf(error)}`, { cause: error });
    }
  }
  return body.outputs.map(read);
}
