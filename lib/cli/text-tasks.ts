import path from 'node:path';
import { type Command, Option } from 'commander';
import { sparsityOf } from '../algorithms/pruning/masks.js';
import { writeJson } from '../common/files.js';
import { mapKeys } from '../common/objects.js';
import { percent } from '../common/units.js';
import { deviceOfRank, ownRank } from '../distributed/environment.js';
import { prunableParameters } from '../match/parameters.js';
import { isInBlocks } from '../nn/abilities.js';
import { TEXT_TASKS, type TextTask } from '../runtime/tasks/registry.js';
import { setUp } from '../setup/setup.js';
import { TASKS } from '../tasks/registry.js';
import { PROBLEM_TYPES } from '../tasks/task.js';
import type { Interval, TrainResult } from '../training/options.js';
import type { TextJob } from '../training/text-job-options.js';
import { runTextJob } from '../training/text-job.js';
import { checkResumable, KEEP_CHECKPOINTS, withoutCheckpoints } from './finished-run.js';
import { addReadFlags, count, list, number, percentage, truth, wholeNumber } from './flags.js';
import { describeStop, interruptSignal } from './interrupt.js';
import { report, table } from './output.js';
import { ranAsRanks } from './ranks.js';

type Strategy = 'no' | 'epoch' | 'steps';

interface Flags extends Omit<TextJob, 'task' | 'trainer' | 'resume'> {
  outputDir: string;
  overwriteOutputDir?: boolean;
  resumeFromCheckpoint?: string | true;
  perDeviceTrainBatchSize: number;
  perDeviceEvalBatchSize: number;
  gradientAccumulationSteps: number;
  maxGradNorm: number;
  evaluationStrategy: Strategy;
  evalSteps?: number;
  loggingStrategy: Strategy;
  loggingSteps: number;
  saveStrategy?: Strategy;
  saveSteps?: number;
  saveTotalLimit?: number;
  keepCheckpoints?: boolean;
  fp16?: boolean;
  bf16?: boolean;
  seed: number;
  json?: boolean;
  nproc?: number;
}

const interval = (strategy: Strategy, steps: number): Interval => (strategy === 'steps' ? steps : strategy);

async function run(task: TextTask, flags: Flags): Promise<void> {
  const { outputDir, resumeFromCheckpoint: resumeFlag, saveSteps, loggingSteps } = flags;
  await setUp();
  const resume =
    typeof resumeFlag === 'string' && /^(true|false)$/i.test(resumeFlag) ? truth(resumeFlag) : resumeFlag;
  if (resume === true && !flags.overwriteOutputDir) checkResumable(outputDir);
  if (await ranAsRanks(flags.nproc)) return;
  const { model, ...result } = await runTextJob({
    ...flags,
    task,
    device: deviceOfRank(flags.device),
    resume,
    trainer: {
      outputDir,
      overwriteOutputDir: flags.overwriteOutputDir,
      batchSize: flags.perDeviceTrainBatchSize,
      evalBatchSize: flags.perDeviceEvalBatchSize,
      gradientAccumulationSteps: flags.gradientAccumulationSteps,
      maxGradNorm: flags.maxGradNorm,
      evaluateEvery: interval(flags.evaluationStrategy, flags.evalSteps ?? loggingSteps),
      logEvery: interval(flags.loggingStrategy, loggingSteps),
      saveEvery: interval(flags.saveStrategy ?? (saveSteps ? 'steps' : 'epoch'), saveSteps ?? 500),
      saveTotalLimit: flags.saveTotalLimit,
      precision: (['bf16', 'fp16'] as const).find((precision) => flags[precision]) ?? 'fp32',
      seed: flags.seed,
      signal: interruptSignal(),
      progress: true,
    },
  });
  const { finished, step, metrics = {} } = result;
  const savingFlags = [flags.keepCheckpoints, resume, saveSteps, flags.saveTotalLimit, flags.saveStrategy];
  const asksForCheckpoints = savingFlags.some((flag) => flag && flag !== 'no');
  const checkpoint = asksForCheckpoints ? result.checkpoint : withoutCheckpoints(result, outputDir);
  const sparsity = sparsityOf(
    prunableParameters(model).flatMap(([name, weight]) => (isInBlocks(model, name) ? weight : [])),
  );
  if (finished && result.metrics && ownRank() === 0) {
    writeJson(
      path.join(outputDir, 'eval_results.json'),
      mapKeys(metrics, (name) => `eval_${name}`),
    );
  }
  report(flags.json, { finished, step, ...metrics, sparsity, checkpoint }, () => {
    if (finished === false) return describeStop(result as TrainResult, '--resume_from_checkpoint');
    const rows = Object.entries(metrics).map(([name, value]) => [name, value.toFixed(4)]);
    return table(
      [
        ...rows,
        ['sparsity', `${percent(sparsity)} of the encoder layers' weights`],
        ...(finished ? [['saved in', outputDir]] : []),
      ],
      2,
    );
  });
}

function strategy(flag: string, what: string, fallback?: Strategy): Option {
  return new Option(`${flag} <when>`, what).choices(['no', 'epoch', 'steps']).default(fallback);
}

/** Adds a training command for each text task. */
export function addTextTasks(program: Command): void {
  for (const task of TEXT_TASKS) {
    const command = program
      .command(task)
      .description(TASKS[task].description)
      .requiredOption('--model-name-or-path <source>', 'a folder, a zoo: stub or a hub id')
      .option('--recipe <source>', 'without one, dense training with linear decay')
      .option('--recipe-args <args>', 'override variables: JSON, or a=1,b=2')
      .option('--distill-teacher <source>', "a model trained on this task, 'self' or 'disable'")
      .option('--use-teacher-tokenizer [yes]', 'tokenize for the teacher with its own tokenizer', truth)
      .option('--train-file <file>', 'CSV, TSV, JSON, JSON Lines, Parquet, Excel or CoNLL')
      .option('--validation-file <file>', 'the same')
      .option(
        '--validation-split-percentage <n>',
        'of the training rows to hold out, if there are no others',
        percentage,
        10,
      )
      .option('--dataset-name <id>', 'a hub dataset')
      .option('--dataset-config-name <name>', 'its configuration')
      .option('--task-name <name>', 'a GLUE task')
      .option('--input-column-names <names>', 'one column of text, or two for pairs', list)
      .option('--text-column-name <name>', 'the column of text or words')
      .option('--label-column-name <name>', 'the column of labels or tags')
      .option(
        '--label-list <names>',
        "the classes, in the order of the data's numbers and the model's outputs",
        list,
      )
      .addOption(
        new Option('--problem-type <type>', 'for text-classification (default: from the labels)').choices(
          PROBLEM_TYPES,
        ),
      )
      .option('--new-head [yes]', "replace the model's last layer, for classes other than its own", truth)
      .option('--max-train-samples <n>', 'use only the first rows', count)
      .option('--max-eval-samples <n>', 'use only the first rows', count)
      .option('--max-seq-length <n>', 'tokens (default: 128; for questions 384)', count)
      .option('--doc-stride <n>', 'tokens that windows of a long context share', wholeNumber, 128)
      .option('--mlm-probability <share>', 'of tokens to mask', number, 0.15)
      .option('--do-train [yes]', 'train (default: if there is training data)', truth)
      .option('--do-eval [yes]', 'evaluate (default: yes)', truth)
      .option('--output-dir <folder>', 'where to save', 'output')
      .option('--overwrite-output-dir [yes]', "replace an earlier run's checkpoints there", truth)
      .option(
        '--resume-from-checkpoint [checkpoint]',
        'go on from one; by default the latest in --output-dir',
      )
      .option('--per-device-train-batch-size <n>', 'examples a batch', count, 8)
      .option('--per-device-eval-batch-size <n>', 'examples a validation batch', count, 8)
      .option('--gradient-accumulation-steps <n>', 'batches an optimizer step', count, 1)
      .option('--learning-rate <rate>', 'unless the recipe sets one', number, 5e-5)
      .option('--weight-decay <rate>', 'unless the recipe sets one', number, 0)
      .option('--num-train-epochs <n>', 'unless the recipe says (default: 3)', number)
      .option('--max-grad-norm <norm>', '0 for no clipping', number, 1)
      .addOption(strategy('--evaluation-strategy', 'when to evaluate before the end', 'no'))
      .option('--eval-steps <n>', 'steps between evaluations', count)
      .addOption(strategy('--logging-strategy', 'when to log the loss', 'steps'))
      .option('--logging-steps <n>', 'steps between logs', count, 50)
      .addOption(strategy('--save-strategy', 'when to save before the end (default: epoch)'))
      .option('--save-steps <n>', 'steps between saves', count)
      .option('--save-total-limit <n>', 'checkpoints to keep (default: 2)', count)
      .option('--keep-checkpoints', KEEP_CHECKPOINTS)
      .option('--preprocessing-num-workers <n>', 'accepted; tokenization always uses several threads', count)
      .option('--fp16 [yes]', 'mixed precision on a GPU', truth)
      .option('--bf16 [yes]', 'mixed precision in bfloat16', truth)
      .option('--seed <n>', 'for new weights, shuffling and dropout', wholeNumber, 42)
      .option('--device <name>', 'a libtorch device', 'cpu')
      .option('--nproc <n>', 'train as this many data-parallel ranks on this machine', count)
      .option('--json', 'print JSON')
      .action((flags: Flags) => run(task, flags));
    addReadFlags(command);
  }
}
