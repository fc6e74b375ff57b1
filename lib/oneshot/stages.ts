// Takes a model through memory a stage at a time.
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { Block, modulesUnder } from '../algorithms/calibration/block.js';
import { FakeQuantize } from '../algorithms/quantization/fake-quantize.js';
import { Progress } from '../common/progress.js';
import type { ModelStage, Staging } from '../nn/abilities.js';
import { compressBlock } from '../schedule/blockwise.js';
import { tensor } from '../tensor/create.js';
import { discarding, untracked } from '../tensor/scope.js';
import { asTensor, type Tensor } from '../tensor/tensor.js';
import { type Job, type OneshotResult, untouchedTable } from './job.js';
import { collect, conclude, openDraft, wholeRecipe } from './output.js';

const STOPPED: OneshotResult = { finished: false, sparsity: NaN, usesBitmask: false };

function readWeights(job: Job, { roots }: ModelStage, willRun: boolean = true): void {
  const { model, weights } = job;
  for (const [prefix, module] of modulesUnder(model, roots)) {
    if (!willRun && untouchedTable(job, prefix, module)) continue;
    for (const [key, parameter] of module.namedParameters({ recurse: false })) {
      const stored = weights?.get(`${prefix}.${key}`);
      if (stored) discarding(() => parameter.become(stored.read().to('float32')));
    }
  }
}

function releaseWeights({ model, weights }: Job, { roots }: ModelStage, isDone: boolean): void {
  if (!weights) return;
  for (const [, module] of modulesUnder(model, roots)) {
    for (const parameter of module.parameters({ recurse: false })) {
      discarding(() => parameter.become(parameter.detach().to('meta')));
    }
    if (isDone && module instanceof FakeQuantize) module.to('meta');
  }
}

/** A batch of token ids, as the first stage takes it. */
export const rowOf = (ids: number[]): Tensor => tensor([ids], { dtype: 'int64' });

/** A stage with these inputs. */
export function blockOf(
  { model }: Pick<Job, 'model'>,
  { roots, run }: ModelStage,
  inputs: Tensor[],
  isLast: boolean,
): Block {
  return new Block(
    model,
    roots,
    inputs.map((input, batch) => () => run(input, batch)),
    !isLast,
  );
}

/** Shows the unchanged model to the modifiers that ask for that. */
function survey(job: Job, stages: ModelStage[], batches: number[][]): void {
  const surveys = job.modifiers.flatMap((modifier) => modifier.survey ?? []);
  if (surveys.length === 0) return;
  let activations = batches.map(rowOf);
  for (const stage of stages.slice(0, -1)) {
    const inputs = activations;
    readWeights(job, stage);
    activations = untracked(() => {
      const block = blockOf(job, stage, inputs, false);
      for (const look of surveys) look(block);
      return block.results().map(asTensor);
    });
    for (const input of inputs) input.dispose();
    releaseWeights(job, stage, false);
  }
}

/** Compresses and writes each stage in turn, from the first that an earlier run has not. */
export async function compressInStages(
  job: Job,
  staging: Staging,
  sequences: number[][],
  identity: unknown,
): Promise<OneshotResult> {
  job.model.eval();
  const { batches, stages } = staging.plan(
    sequences,
    Math.min(...job.modifiers.map(({ sequencesInBatch = Infinity }) => sequencesInBatch)),
  );
  const recipe = wholeRecipe(job);
  const draft = openDraft(job, stages.length, [identity, sequences]);
  const reports = draft?.reports ?? [];
  survey(job, stages, batches);
  let activations = reports.length > 0 && draft ? draft.activations() : batches.map(rowOf);
  const bar = job.progress ? new Progress('compressing', stages.length, reports.length) : undefined;
  try {
    for (const stage of stages.slice(reports.length)) {
      if (job.signal?.aborted) return { ...STOPPED };
      const isLast = stage === stages.at(-1);
      const inputs = activations;
      readWeights(job, stage, inputs.length > 0);
      activations = untracked(() => {
        const block = blockOf(job, stage, inputs, isLast);
        compressBlock(block, job.modifiers);
        const outputs = isLast ? [] : block.results().map(asTensor);
        const collected = collect(job, block.modules);
        if (draft) draft.finishBlock(collected, outputs);
        else reports.push(collected.report);
        return outputs;
      });
      for (const input of inputs) input.dispose();
      releaseWeights(job, stage, true);
      bar?.update(reports.length, stage.roots[0]);
      await yieldToEventLoop();
    }
  } finally {
    bar?.stop();
  }
  return conclude(job, reports, draft, recipe);
}
