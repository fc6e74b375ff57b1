// What `--help` says beside the flags, and the spellings that all commands share.
import type { Command } from 'commander';
import { present } from '../common/objects.js';
import { TEXT_TASKS } from '../runtime/tasks/registry.js';

/** Stands for a command's first argument. */
const ARGUMENT = '';
const GROUPS = {
  main: 'Commands:',
  steps: 'To choose each step yourself, with a recipe:',
  looking: 'To look at a model:',
  setup: 'To set up:',
};

/** What holds for every command. */
export const CONVENTIONS = `Every command takes --help. With --json, it prints its result as one JSON value on stdout, and all else on stderr.
The exit code is 0 when it is done, 2 for bad input, and 1 for a fault or a broken installation.
It is 3 when evaluate finds that --keep is missed, and 128 + n after signal n.`;

interface Guide {
  group: keyof typeof GROUPS;
  example: string;
  /** What `--model` and `--data` stand for, where the command's own names are others. */
  model?: string;
  data?: string;
}

const ofTextTask: Guide = {
  group: 'steps',
  example: '--model my-encoder --data train.jsonl --output-dir trained',
  model: '--model-name-or-path',
  data: '--train-file',
};

/** In the order of `--help`. */
const GUIDES: Partial<Record<string, Guide>> = {
  learn: { group: 'main', example: 'tickets.csv --time 5m --output-dir small', data: ARGUMENT },
  compress: {
    group: 'main',
    example: 'my-model --data examples.csv --keep 99% --time 15m --output-dir small',
  },
  evaluate: { group: 'main', example: 'small --data test.csv --against my-model --keep 99%' },
  predict: {
    group: 'main',
    example: "--model small 'a wonderful film'",
    model: '--model-path',
    data: '--input-file',
  },
  serve: { group: 'main', example: 'small --port 3000', model: ARGUMENT },
  export: {
    group: 'main',
    example: '--model trained --format runtime --output-dir deployment',
    model: ARGUMENT,
    data: '--dataset-path',
  },
  demo: { group: 'main', example: '--output-dir sparsetorch-demo' },
  oneshot: {
    group: 'steps',
    example: '--model my-llama --recipe recipe.yaml --data texts.jsonl --output-dir small',
    data: '--dataset',
  },
  ...Object.fromEntries(TEXT_TASKS.map((task) => [task, ofTextTask])),
  'image-classification': {
    group: 'steps',
    example: '--model my-resnet --data photos --output-dir trained',
    model: '--checkpoint-path',
    data: '--dataset-path',
  },
  recipe: { group: 'steps', example: 'init --model trained --sparsity 0.8 --quantize --output recipe.yaml' },
  'export-onnx': {
    group: 'steps',
    example: '--model trained --output-dir deployment',
    model: '--model-path',
    data: '--dataset-path',
  },
  benchmark: { group: 'looking', example: '--model trained', model: ARGUMENT },
  inspect: { group: 'looking', example: '--model trained --html', model: ARGUMENT },
  setup: { group: 'setup', example: '--rebuild' },
  doctor: { group: 'setup', example: '--json' },
};

function aliasesOf(command: string): [alias: string, own: string][] {
  const guide = Object.hasOwn(GUIDES, command) ? GUIDES[command] : undefined;
  return (['model', 'data'] as const).flatMap((key): [string, string][] =>
    guide?.[key] === undefined ? [] : [[`--${key}`, guide[key]]],
  );
}

/** Groups the commands in `--help`, and gives each its example. */
export function addGuides(program: Command): void {
  const order = Object.keys(GUIDES);
  (program.commands as Command[]).sort((a, b) => order.indexOf(a.name()) - order.indexOf(b.name()));
  for (const command of program.commands) {
    const { group, example } = present(GUIDES[command.name()]);
    const aliases = aliasesOf(command.name()).map(
      ([alias, own]) => `${alias} is the same as ${own || 'the argument'}.`,
    );
    const lines = [aliases.join(' '), `Example: npx sparsetorch ${command.name()} ${example}`].filter(
      Boolean,
    );
    command.helpGroup(GROUPS[group]).addHelpText('after', `\n${lines.join('\n')}`);
  }
}

/** A command line with `--model` and `--data` as its command spells them. */
export function withOwnSpellings(args: readonly string[]): string[] {
  const aliases = new Map(aliasesOf(args.at(0) ?? ''));
  const end = args.includes('--') ? args.indexOf('--') : args.length;
  return args.flatMap((arg, at) => {
    const [flag, value] = arg.split(/=(.*)/s) as [string, string?];
    const own = at < end ? aliases.get(flag) : undefined;
    if (own === undefined) return arg;
    return [...(own === ARGUMENT ? [] : [own]), ...(value === undefined ? [] : [value])];
  });
}
