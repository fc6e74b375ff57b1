// The teacher's answers to batches. Each is computed once, and then trained on several times.
import { type Autocast, resultsIn } from '../algorithms/thinning/curvature.js';
import { quickUniform, sum } from '../common/numbers.js';
import { uniqueBy } from '../common/objects.js';
import { abilitiesOf } from '../nn/abilities.js';
import { intercept } from '../nn/hooks.js';
import { deviceOf, type Inputs, mapInputs, runModel } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { tensorsIn, untracked } from '../tensor/scope.js';
import { asTensor, type Tensor } from '../tensor/tensor.js';
import type { Workload } from './data/workload.js';

const MOST_BYTES = 6e8;
/** New batches teach more than old ones, but take the teacher's time. */
const TEACHER_SHARE = 0.3;
const FEWEST_STORED = 32;
const DRAWN_FOR_EACH = 8;
/** An embedder's first batches are of pieces of passages, which give it more steps and more vectors to match. */
const PIECES = { tokens: 72, batches: 120 };

/** A model's results for a batch, and the hidden states after some of its blocks. */
export interface Activations {
  results: Tensor[];
  states: Tensor[];
}

/** A batch, with the teacher's activations. */
export interface TeacherBatch extends Activations {
  inputs: Inputs;
}

/** The blocks whose states are matched: the middle one and the last two. */
export function matchedBlocks(model: Module): string[] {
  const { blocks } = abilitiesOf(model);
  const names = blocks
    ? model
        .getSubmodule(blocks)
        .namedChildren()
        .map(([key]) => `${blocks}.${key}`)
    : [];
  const places = [Math.floor(names.length / 2) - 1, names.length - 2, names.length - 1];
  return uniqueBy(
    places.filter((place) => place >= 0),
    (place) => place,
  ).map((place) => names[place]);
}

/** Runs the model. A classifier's last block works on first tokens alone. */
export function activationsOf(model: Module, inputs: Inputs, autocast: Autocast): Activations {
  const states: Tensor[] = [];
  const hooks = matchedBlocks(model).map((name) =>
    intercept(model.getSubmodule(name), 'after', (_, given, next) => {
      const output = asTensor(next(...given));
      states.push(output.view(output.shape).keep());
      return output;
    }),
  );
  const device = deviceOf(model);
  const { allowEndingEarly } = abilitiesOf(model);
  allowEndingEarly?.(true);
  try {
    const results = resultsIn(
      autocast(() =>
        runModel(
          model,
          mapInputs(inputs, (input) => input.to(device)),
        ),
      ),
    );
    return { results, states: states.map((state) => state.view(state.shape)) };
  } finally {
    allowEndingEarly?.(false);
    for (const hook of hooks) hook.remove();
    for (const state of states) state.dispose();
  }
}

/** A store of batches, in which new ones replace old ones once it is full. */
export class TeacherBatches {
  private readonly stored: TeacherBatch[] = [];
  private bytes = 0;
  private made = 0;
  private teacherSeconds = 0;
  private totalSeconds = 0;
  private readonly uniform: () => number;

  /** Batches are numbered from `firstBatch`, so that ranks and resumed runs get their own. */
  constructor(
    private readonly workload: Workload,
    private readonly teacher: Module,
    private readonly autocast: Autocast,
    private readonly firstBatch: number,
  ) {
    this.uniform = quickUniform(firstBatch);
  }

  /** A batch that is not stored, and so is never trained on. */
  async unseen(longest?: number): Promise<TeacherBatch> {
    const start = performance.now();
    const batch = this.answered(await this.workload.batchAt(this.firstBatch + this.made++, longest));
    this.teacherSeconds += (performance.now() - start) / 1000;
    return batch;
  }

  /** Such batches of texts, from the longest down through all the lengths that the data has. */
  async unseenOfAllLengths(count: number): Promise<TeacherBatch[]> {
    const drawn: Inputs[] = [];
    while (drawn.length < DRAWN_FOR_EACH * count) {
      drawn.push(await this.workload.batchAt(this.firstBatch + this.made++));
    }
    const lengthOf = (inputs: Inputs): number => tensorsIn(inputs)[0].size(1);
    drawn.sort((a, b) => lengthOf(b) - lengthOf(a));
    return drawn.filter((_, at) => at % DRAWN_FOR_EACH === 0).map((inputs) => this.answered(inputs));
  }

  private answered(inputs: Inputs): TeacherBatch {
    return untracked(() => {
      const { results, states } = activationsOf(this.teacher, inputs, this.autocast);
      return {
        inputs: mapInputs(inputs, (input) => input.clone().keep()),
        results: results.map((result) => result.to({ device: 'cpu', dtype: 'float32' }).clone().keep()),
        states: states.map((state) => state.to({ device: 'cpu', dtype: 'bfloat16' }).clone().keep()),
      };
    });
  }

  private store(batch: TeacherBatch): void {
    const bytesOf = (own: TeacherBatch): number => sum(tensorsIn(own).map(({ nbytes }) => nbytes));
    while (this.bytes > MOST_BYTES) {
      const [oldest] = this.stored.splice(0, 1);
      this.bytes -= bytesOf(oldest);
      for (const values of tensorsIn(oldest)) values.dispose();
    }
    this.stored.push(batch);
    this.bytes += bytesOf(batch);
  }

  /** `seconds` have gone into training since the last batch was asked for. */
  async next(seconds: number): Promise<TeacherBatch> {
    this.totalSeconds += seconds;
    const isNewDue =
      this.stored.length < FEWEST_STORED || this.teacherSeconds < TEACHER_SHARE * this.totalSeconds;
    if (!isNewDue) return this.stored[Math.floor(this.uniform() * this.stored.length)];
    const isEarly = this.workload.task === 'feature-extraction' && this.made < PIECES.batches;
    const batch = await this.unseen(isEarly ? PIECES.tokens : undefined);
    this.store(batch);
    return batch;
  }
}
