import { InputError } from '../common/errors.js';

/** The runtime has no step for some of a model. */
export class NoRuntimeStepError extends InputError {
  /** The cause, without the remedy. */
  readonly problem: string;

  constructor(readonly reason: string) {
    const problem = `The runtime cannot run this model: ${reason}`;
    super(`${problem}. Use compile(), or export it with --format onnx.`);
    this.problem = problem;
  }
}
