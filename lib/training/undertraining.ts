// Tells when a classifier's run has ended before it learnt its training data.
import { warn } from '../common/errors.js';
import { sum } from '../common/numbers.js';
import type { TrainerCallbacks } from './options.js';

/** Of the steps, for the loss at the end. */
const LAST_SHARE = 0.1;
/** Of the loss of a model that guesses. A run that ends above this has more to learn. */
const MOST_LEFT = 0.5;

/** Follows a run's loss. `guessing` is the loss of a model that does not look at its input. */
export class UndertrainingWatch implements TrainerCallbacks {
  private readonly losses: number[] = [];

  constructor(private readonly guessing: number) {}

  onStepEnd({ loss }: { loss: number }): void {
    this.losses.push(loss);
  }

  /** For a run that has finished. */
  warnIfUndertrained(remedy: string): void {
    const last = this.losses.slice(-Math.ceil(LAST_SHARE * this.losses.length));
    const loss = sum(last) / last.length;
    const { guessing } = this;
    if (!(loss > MOST_LEFT * guessing)) return;
    warn(
      `the model looks undertrained: its training loss ended at ${loss.toFixed(2)}, where guessing has ${guessing.toFixed(2)}. ${remedy}, or let \`sparsetorch learn\` choose for you.`,
    );
  }
}
