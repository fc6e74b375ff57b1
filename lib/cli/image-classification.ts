import type { Command } from 'commander';
import { sparsityOf } from '../algorithms/pruning/masks.js';
import { definedOnly } from '../common/objects.js';
import { percent } from '../common/units.js';
import { counted } from '../data/summary.js';
import { prunableParameters } from '../match/parameters.js';
import { parseOverrides } from '../recipe/variables.js';
import { setUp } from '../setup/setup.js';
import { type ImageClassificationJob, trainImageClassifier } from '../training/image-classification.js';
import { OPTIMIZER_NAMES } from '../training/optimizers.js';
import { checkResumable, KEEP_CHECKPOINTS, withoutCheckpoints } from './finished-run.js';
import { addTrainingFlags, count, number, percentage } from './flags.js';
import { describeStop, interruptSignal } from './interrupt.js';
import { report, table } from './output.js';
import { ranAsRanks } from './ranks.js';

interface Flags extends Omit<ImageClassificationJob, 'optArgs'> {
  optArgs?: string;
  lr?: number;
  momentum?: number;
  weightDecay?: number;
  saveSteps?: number;
  keepCheckpoints?: boolean;
  json?: boolean;
  nproc?: number;
}

async function train({
  optArgs = '',
  lr,
  momentum,
  weightDecay,
  saveSteps,
  keepCheckpoints,
  json,
  nproc,
  ...job
}: Flags): Promise<void> {
  await setUp();
  const outputDir = String(job.outputDir);
  if (job.resume === true && !job.overwriteOutputDir) checkResumable(outputDir);
  if (await ranAsRanks(nproc)) return;
  const { trainer, data, ...result } = await trainImageClassifier({
    ...job,
    optArgs: { ...parseOverrides(optArgs), ...definedOnly({ lr, momentum, weightDecay }) },
    saveEvery: saveSteps,
    signal: interruptSignal(),
    progress: true,
  });
  const sparsity = sparsityOf(prunableParameters(trainer.model).map(([, weight]) => weight));
  const { finished, step, epoch, metrics } = result;
  const asksForCheckpoints = [keepCheckpoints, job.resume, saveSteps].some(Boolean);
  const checkpoint = asksForCheckpoints ? result.checkpoint : withoutCheckpoints(result, outputDir);
  report(json, { finished, step, epoch, ...metrics, sparsity, checkpoint }, () => {
    if (!finished) return describeStop(result);
    const accuracy =
      metrics && `${percent(metrics.accuracy)} on ${counted(data.validation.length, 'validation image')}`;
    const rows = [
      ['accuracy', accuracy ?? 'not measured: there are no validation images'],
      ['sparsity', `${percent(sparsity)} of all conv and linear weights`],
      ['saved in', outputDir],
    ];
    return table(rows, 2);
  });
}

/** Adds `image-classification`. */
export function addImageClassification(program: Command): void {
  const command = program
    .command('image-classification')
    .description('train an image classifier under a recipe')
    .requiredOption(
      '--dataset-path <folder>',
      'a folder with a folder of images for each class; or with two such folders, train and val; or with IDX files',
    )
    .option(
      '--validation-split-percentage <n>',
      'the percentage of the images to set aside for measuring, if there are no others',
      percentage,
      10,
    )
    .option('--new-head', "replace the model's last layer, for classes other than its own")
    .option(
      '--image-size <pixels>',
      "the width and height that images are cut to (default: the model's own, or 224)",
      count,
    )
    .option(
      '--recipe <file>',
      'a YAML file that says how to prune and quantize; without one, the model is only trained',
    )
    .option('--recipe-args <args>', "other values for the recipe's variables, as a=1,b=2 or as JSON")
    .option(
      '--arch-key <name>',
      'the kind of network, such as convnet, resnet18 to resnet152, wide_resnet50_2 or mobilenet_v2',
    )
    .option(
      '--checkpoint-path <path>',
      "the model to start from: a checkpoint, a weights file, a TorchScript file or a SparseZoo 'zoo:' name",
    )
    .option(
      '--distill-teacher <path>',
      "a trained model to learn from, given like --checkpoint-path; or 'self' or 'disable'",
    )
    .option('--output-dir <folder>', 'where to write the result', 'output')
    .option('--overwrite-output-dir', "replace an earlier run's checkpoints there")
    .option(
      '--resume [checkpoint]',
      'go on with a run that was stopped (default: from the latest checkpoint in --output-dir)',
    )
    .option('--batch-size <n>', 'how many images to train on at once', count, 64)
    .option('--eval-batch-size <n>', 'how many images to measure on at once', count)
    .option(
      '--gradient-accumulation-steps <n>',
      'how many batches to add up before the weights change',
      count,
      1,
    )
    .option(
      '--epochs <n>',
      'how many times to go through the data (default: what the recipe says, or 5)',
      number,
    )
    .option('--opt <name>', `the optimizer: ${OPTIMIZER_NAMES.join(', ')}`, 'adamw')
    .option('--opt-args <args>', "the optimizer's options, such as c=0.005,mu=0.55")
    .option('--lr <rate>', 'how far each step changes the weights, until the recipe says', number)
    .option(
      '--momentum <share>',
      'for sgd and rmsprop: how much of each step carries over to the next',
      number,
    )
    .option(
      '--weight-decay <rate>',
      'how strongly weights are drawn towards zero, until the recipe says',
      number,
    )
    .option('--save-steps <n>', 'save every n steps (default: every epoch)', count)
    .option('--keep-checkpoints', KEEP_CHECKPOINTS)
    .action(train);
  addTrainingFlags(command);
}
