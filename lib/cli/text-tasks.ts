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
import {
  addReadFlags,
  addTrainingFlags,
  count,
  list,
  number,
  percentage,
  truth,
  wholeNumber,
} from './flags.js';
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
    if (finished === false) return describeStop(result as TrainResult, '--resume-from-checkpoint');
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
      .requiredOption(
        '--model-name-or-path <source>',
        "the model to start from: a folder, a SparseZoo 'zoo:' name or a name on the Hugging Face hub",
      )
      .option(
        '--recipe <source>',
        'a YAML file that says how to prune and quantize; without one, the model is only trained',
      )
      .option('--recipe-args <args>', "other values for the recipe's variables, as a=1,b=2 or as JSON")
      .option(
        '--distill-teacher <source>',
        "a model to learn from, which was trained on this task; 'self' for the starting model, or 'disable' for none",
      )
      .option(
        '--use-teacher-tokenizer [yes]',
        'let the teacher split texts into tokens in its own way',
        truth,
      )
      .option(
        '--train-file <file>',
        'the examples to learn from, as CSV, TSV, JSON, JSON Lines, Parquet, Excel or CoNLL',
      )
      .option('--validation-file <file>', 'a file of other examples, to measure the model on')
      .option(
        '--validation-split-percentage <n>',
        'the percentage of the rows to set aside for measuring, if there is no validation file',
        percentage,
        10,
      )
      .option('--dataset-name <id>', 'a dataset on the Hugging Face hub, in the place of files')
      .option('--dataset-config-name <name>', 'which configuration of that dataset to use')
      .option('--task-name <name>', 'a task of the GLUE benchmark, such as sst2, in the place of files')
      .option('--input-column-names <names>', 'the column of text, or two columns for pairs of texts', list)
      .option('--text-column-name <name>', 'the column of text or words')
      .option('--label-column-name <name>', 'the column of labels or tags')
      .option(
        '--label-list <names>',
        "the classes, in the order of the data's numbers and the model's outputs",
        list,
      )
      .addOption(
        new Option(
          '--problem-type <type>',
          'for text-classification: whether a text has one label, several or a score (default: guessed from the labels)',
        ).choices(PROBLEM_TYPES),
      )
      .option('--new-head [yes]', "replace the model's last layer, for classes other than its own", truth)
      .option('--max-train-samples <n>', 'train on only the first so many rows', count)
      .option('--max-eval-samples <n>', 'measure on only the first so many rows', count)
      .option(
        '--max-seq-length <n>',
        'how many tokens of each text to read (default: 128, or 384 for questions)',
        count,
      )
      .option(
        '--doc-stride <n>',
        'for questions: by how many tokens the pieces of a long text overlap',
        wholeNumber,
        128,
      )
      .option('--mlm-probability <share>', 'for masked words: the share of the tokens to hide', number, 0.15)
      .option('--do-train [yes]', 'whether to train (default: yes, if there is training data)', truth)
      .option('--do-eval [yes]', 'whether to measure the model (default: yes)', truth)
      .option('--output-dir <folder>', 'where to write the result', 'output')
      .option('--overwrite-output-dir [yes]', "replace an earlier run's checkpoints there", truth)
      .option(
        '--resume-from-checkpoint [checkpoint]',
        'go on with a run that was stopped (default: from the latest checkpoint in --output-dir)',
      )
      .option('--per-device-train-batch-size <n>', 'how many examples to train on at once', count, 8)
      .option('--per-device-eval-batch-size <n>', 'how many examples to measure on at once', count, 8)
      .option(
        '--gradient-accumulation-steps <n>',
        'how many batches to add up before the weights change',
        count,
        1,
      )
      .option(
        '--learning-rate <rate>',
        'how far each step changes the weights, unless the recipe says',
        number,
        5e-5,
      )
      .option(
        '--weight-decay <rate>',
        'how strongly weights are drawn towards zero, unless the recipe says',
        number,
        0,
      )
      .option(
        '--num-train-epochs <n>',
        'how many times to go through the data, unless the recipe says (default: 3)',
        number,
      )
      .option('--max-grad-norm <norm>', "the limit on the size of a step's gradient; 0 sets none", number, 1)
      .addOption(strategy('--evaluation-strategy', 'when to evaluate before the end', 'no'))
      .option('--eval-steps <n>', 'how many steps lie between evaluations', count)
      .addOption(strategy('--logging-strategy', 'when to log the loss', 'steps'))
      .option('--logging-steps <n>', 'how many steps lie between lines of the log', count, 50)
      .addOption(strategy('--save-strategy', 'when to save before the end (default: epoch)'))
      .option('--save-steps <n>', 'how many steps lie between saves', count)
      .option('--save-total-limit <n>', 'how many checkpoints to keep during the run (default: 2)', count)
      .option('--keep-checkpoints', KEEP_CHECKPOINTS)
      .option(
        '--preprocessing-num-workers <n>',
        'has no effect, and is accepted so that older commands work',
        count,
      )
      .option('--fp16 [yes]', 'train partly in 16-bit floats, on a GPU', truth)
      .option('--bf16 [yes]', 'train partly in bfloat16, which is faster on some machines', truth)
      .action((flags: Flags) => run(task, flags));
    addTrainingFlags(command);
    addReadFlags(command);
  }
}
