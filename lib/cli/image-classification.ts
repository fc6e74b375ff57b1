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
import { count, number, percentage, wholeNumber } from './flags.js';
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
  program
    .command('image-classification')
    .description('train an image classifier under a recipe')
    .requiredOption('--dataset-path <folder>', 'CLASS/*, or train/CLASS/* and val/CLASS/*, or IDX files')
    .option(
      '--validation-split-percentage <n>',
      'of the training images to hold out, if there are no others',
      percentage,
      10,
    )
    .option('--new-head', "replace the model's last layer, for classes other than its own")
    .option('--image-size <pixels>', "the crop's side (default: the checkpoint's, or 224)", count)
    .option('--recipe <file>', 'without one, dense training')
    .option('--recipe-args <args>', 'override variables: JSON, or a=1,b=2')
    .option('--arch-key <name>', 'convnet, resnet18 to resnet152, wide_resnet50_2, mobilenet_v2, ...')
    .option(
      '--checkpoint-path <path>',
      'start from a checkpoint, a weights file, a TorchScript file or a zoo: stub',
    )
    .option('--distill-teacher <path>', "the same, 'self' or 'disable'")
    .option('--output-dir <folder>', 'where to save', 'output')
    .option('--overwrite-output-dir', "replace an earlier run's checkpoints there")
    .option('--resume [checkpoint]', 'go on from a checkpoint; by default the latest in --output-dir')
    .option('--batch-size <n>', 'images a batch', count, 64)
    .option('--eval-batch-size <n>', 'images a validation batch', count)
    .option('--gradient-accumulation-steps <n>', 'batches an optimizer step', count, 1)
    .option('--epochs <n>', "how long to train (default: the recipe's, or 5)", number)
    .option('--opt <name>', OPTIMIZER_NAMES.join(', '), 'adamw')
    .option('--opt-args <args>', "the optimizer's options, such as c=0.005,mu=0.55")
    .option('--lr <rate>', 'the learning rate, until the recipe sets one', number)
    .option('--momentum <share>', 'for sgd and rmsprop', number)
    .option('--weight-decay <rate>', 'until the recipe sets one', number)
    .option('--save-steps <n>', 'save every n steps (default: every epoch)', count)
    .option('--keep-checkpoints', KEEP_CHECKPOINTS)
    .option('--seed <n>', 'for weights, shuffling and dropout', wholeNumber, 42)
    .option('--device <name>', 'a libtorch device', 'cpu')
    .option('--nproc <n>', 'train as this many data-parallel ranks on this machine', count)
    .option('--json', 'print JSON')
    .action(train);
}
