import path from 'node:path';
import { Command, CommanderError } from 'commander';
import '../modifiers/index.js';
import '../serving/fallbacks.js';
import { InputError, messageOf, warn } from '../common/errors.js';
import { packageRoot, readJsonObject } from '../common/files.js';
import { asText } from '../common/objects.js';
import { addBenchmark } from './benchmark.js';
import { addCompress } from './compress.js';
import { addDemo } from './demo.js';
import { addDoctor } from './doctor.js';
import { addEvaluate } from './evaluate.js';
import { addExport } from './export.js';
import { normalizeFlags } from './flags.js';
import { addGuides, CONVENTIONS, withOwnSpellings } from './guide.js';
import { addImageClassification } from './image-classification.js';
import { addInspect } from './inspect/command.js';
import { addLearn } from './learn.js';
import { addOneshot } from './oneshot.js';
import { addPredict } from './predict.js';
import { wasLaunched } from './ranks.js';
import { addRecipe } from './recipe.js';
import { addServe } from './serve.js';
import { addSetup } from './setup.js';
import { translateSparsemlCommand } from './sparseml.js';
import { addTextTasks } from './text-tasks.js';

const USER_MISTAKE = 2;
const COMMANDS = [
  addLearn,
  addCompress,
  addEvaluate,
  addDemo,
  addImageClassification,
  addTextTasks,
  addOneshot,
  addExport,
  addPredict,
  addServe,
  addBenchmark,
  addInspect,
  addRecipe,
  addSetup,
  addDoctor,
];

/** The system's refusals, such as a full disk, and libtorch's, say enough without a stack. */
function isUserMistake(error: unknown): error is Error {
  return (
    error instanceof InputError ||
    (error instanceof Error && ('syscall' in error || error.name === 'TensorError'))
  );
}

/** Prints why a command failed, and returns its exit code. */
function explain(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : USER_MISTAKE;
  if (process.env.SPARSETORCH_DEBUG) throw error;
  console.error(`error: ${messageOf(error)}`);
  if (isUserMistake(error)) return USER_MISTAKE;
  console.error('This is a fault in sparsetorch. Please report it, with what SPARSETORCH_DEBUG=1 prints.');
  return 1;
}

const { version } = readJsonObject(path.join(packageRoot, 'package.json'), 'package file');
const program = new Command('sparsetorch')
  .description('Make neural networks smaller and faster.')
  .version(asText(version))
  .exitOverride();
program.addHelpText('after', `\n${CONVENTIONS}`);
for (const add of COMMANDS) add(program);
addGuides(program);

// A reader such as `head` may close the pipe before all is printed.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code !== 'EPIPE') throw error;
});

try {
  const { args, ignored } = translateSparsemlCommand(normalizeFlags(process.argv.slice(2)));
  // The launcher of these ranks has said so already.
  if (!wasLaunched()) for (const flag of ignored) warn(`${flag} has no effect here.`);
  await program.parseAsync(withOwnSpellings(args), { from: 'user' });
} catch (error) {
  process.exitCode = explain(error);
}
