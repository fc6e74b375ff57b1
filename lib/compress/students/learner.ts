// Trains one tiny student on lessons.
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { wordTableOf } from '../../algorithms/quantization/dynamic.js';
import { resultsIn } from '../../algorithms/thinning/curvature.js';
import { quickUniform, range, sum } from '../../common/numbers.js';
import { getOrAdd, present } from '../../common/objects.js';
import type { TextModel } from '../../models/encoders/text-model.js';
import { abilitiesOf } from '../../nn/abilities.js';
import { intercept } from '../../nn/hooks.js';
import { AdamW } from '../../optim/adam.js';
import { TEMPERATURE } from '../../tasks/distillation.js';
import { TASKS } from '../../tasks/registry.js';
import { namedOutputs } from '../../tasks/task.js';
import { tensor } from '../../tensor/create.js';
import { tidy, withGrad } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Workload } from '../data/workload.js';
import { release, type TrainingRun } from '../distiller.js';
import { LearningTable } from './learning-table.js';
import type { Lesson } from './lessons.js';

const BATCH_TOKENS = 1024;
const WEIGHT_DECAY = 0.15;
const WARM_UP_SHARE = 0.05;
/** Real texts are what the student will be asked, so they are repeated to fill this share of a pass, up to so many times. */
const REAL = { share: 0.35, mostRepeats: 8 };
const STEPS_BETWEEN_TURNS = 16;

function joined<Values extends Int32Array | Float32Array>(
  parts: ArrayLike<number>[],
  make: (length: number) => Values,
): Values {
  const whole = make(sum(parts.map(({ length }) => length)));
  let at = 0;
  for (const part of parts) {
    whole.set(part, at);
    at += part.length;
  }
  return whole;
}

/** Holds the student, whose own table is filled only when training pauses. */
export class Learner {
  private readonly table: LearningTable;
  private readonly optimizer: AdamW;
  private readonly uniform: () => number;

  constructor(
    readonly model: TextModel,
    private readonly workload: Workload,
    private readonly learningRate: number,
    seed: number,
  ) {
    const own = wordTableOf(model);
    this.table = new LearningTable(wordTableOf(workload.model), own.size(1));
    const others = model.parameters().filter((parameter) => parameter !== own);
    this.optimizer = new AdamW([...others, this.table.projection], {
      betas: [0.9, 0.98],
      weightDecay: WEIGHT_DECAY,
    });
    this.uniform = quickUniform(seed);
  }

  private shuffled<Item>(items: Item[]): Item[] {
    for (let last = items.length - 1; last > 0; last--) {
      const other = Math.floor(this.uniform() * (last + 1));
      const item = items[last];
      items[last] = items[other];
      items[other] = item;
    }
    return items;
  }

  /** One pass. The texts of a batch have one length, so that there is no padding. */
  private batchesOf(lessons: readonly Lesson[]): Lesson[][] {
    const byLength = new Map<number, Lesson[]>();
    const real = lessons.filter(({ isReal }) => isReal).length;
    const wanted = ((lessons.length - real) * REAL.share) / (1 - REAL.share);
    const repeats = Math.min(REAL.mostRepeats, Math.max(1, Math.round(wanted / real)));
    for (const lesson of lessons) {
      const own = getOrAdd(byLength, lesson.sequence.ids.length, () => []);
      for (let time = 0; time < (lesson.isReal ? repeats : 1); time++) own.push(lesson);
    }
    const batches = [...byLength].flatMap(([length, own]) => {
      const size = Math.ceil(own.length / Math.ceil((own.length * length) / BATCH_TOKENS));
      this.shuffled(own);
      return range(Math.ceil(own.length / size)).map((at) => own.slice(at * size, (at + 1) * size));
    });
    return this.shuffled(batches);
  }

  private lossOn(batch: Lesson[]): Tensor {
    const { model } = this;
    const shape = [batch.length, batch[0].sequence.ids.length];
    const [ids, types, mask] = (['ids', 'types', 'mask'] as const).map((key) =>
      joined(
        batch.map(({ sequence }) => sequence[key]),
        (length) => new Int32Array(length),
      ),
    );
    const [input_ids, token_type_ids, attention_mask] = [ids, types, mask].map((own) =>
      tensor(own, { shape }).to('int64'),
    );
    const words = model.getSubmodule(present(abilitiesOf(model).tables).words);
    const hook = intercept(words, 'replace', () => this.table.rowsFor(ids).view(...shape, -1));
    try {
      const results = resultsIn(model.forward({ input_ids, token_type_ids, attention_mask }));
      const { head } = TASKS[present(model.taskName)];
      const values = tensor(
        joined(
          batch.map((lesson) => lesson.values),
          (length) => new Float32Array(length),
        ),
      );
      const wanted = namedOutputs(head, values.view(head.isPerText ? [batch.length, -1] : [...shape, -1]));
      // Softened probabilities would spend a tiny student on the unlikely classes.
      const sharpness = this.workload.text?.decides ? TEMPERATURE : 1;
      const sharpened = (logits: Tensor): Tensor => logits.mul(sharpness);
      return this.workload.imitationLoss(results.map(sharpened), Object.values(wanted).map(sharpened));
    } finally {
      hook.remove();
    }
  }

  /** `share` is that of the full rate. Returns the loss. */
  private step(batch: Lesson[], share: number): number {
    this.optimizer.paramGroups[0].lr = share * this.learningRate;
    return tidy(() =>
      withGrad(() => {
        const loss = this.lossOn(batch);
        // A rare length fills no batch, and its few texts must not count as much as a full one.
        loss.mul(Math.min(1, (2 * batch.length * batch[0].sequence.ids.length) / BATCH_TOKENS)).backward();
        this.optimizer.step();
        this.optimizer.zeroGrad();
        this.table.step(share);
        return loss.item();
      }),
    );
  }

  /** The rate rises briefly, and falls to zero as the time runs out. */
  async train(
    lessons: readonly Lesson[],
    seconds: number,
    signal?: AbortSignal,
    onStep?: (loss: number) => void,
  ): Promise<TrainingRun> {
    const start = performance.now();
    const run = { steps: 0, loss: NaN, learningRate: this.learningRate };
    let batches: Lesson[][] = [];
    for (; !signal?.aborted; run.steps++) {
      const done = (performance.now() - start) / 1000 / seconds;
      if (done >= 1) break;
      if (batches.length === 0) batches = this.batchesOf(lessons);
      const share = Math.min(done / WARM_UP_SHARE, (1 - done) / (1 - WARM_UP_SHARE));
      const loss = this.step(present(batches.pop()), share);
      run.loss = run.steps === 0 ? loss : run.loss + (loss - run.loss) / Math.min(100, run.steps + 1);
      if (run.steps % STEPS_BETWEEN_TURNS !== 0) continue;
      onStep?.(run.loss);
      await yieldToEventLoop();
    }
    this.table.writeTo(wordTableOf(this.model));
    return run;
  }

  dispose(): void {
    this.table.dispose();
    release(this.model);
  }
}
