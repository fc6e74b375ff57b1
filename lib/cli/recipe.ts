import fs from 'node:fs';
import type { Command } from 'commander';
import { InputError, listSome, printable } from '../common/errors.js';
import { writeAtomically } from '../common/files.js';
import { range } from '../common/numbers.js';
import { fromPretrained } from '../models/pretrained.js';
import type { Module } from '../nn/module.js';
import { ScheduledModifierManager } from '../schedule/manager.js';
import type { Modifier } from '../schedule/modifier.js';
import { setUp } from '../setup/setup.js';
import { type StarterOptions, starterRecipe } from '../training/starter-recipe.js';
import { share } from './flags.js';
import { outputPath, report, table } from './output.js';

const TIMELINE_WIDTH = 24;

function timeline({ startEpoch, endEpoch }: Modifier, epochs: number): string {
  const column = (epoch: number): number => (TIMELINE_WIDTH * Math.max(0, epoch)) / (epochs || 1);
  const first = Math.min(TIMELINE_WIDTH - 1, Math.floor(column(startEpoch)));
  const end = endEpoch < 0 ? Infinity : Math.max(first + 1, column(endEpoch));
  return range(TIMELINE_WIDTH)
    .map((at) => (at >= first && at < end ? '#' : '.'))
    .join('');
}

function summary(modifier: Modifier, epochs: number): string[] {
  const { start_epoch, end_epoch, ...settings } = modifier.toEntry().settings;
  const brief = (value: unknown): string => {
    const text = typeof value === 'string' ? value : JSON.stringify(value);
    return text.length <= 32 || typeof value !== 'object'
      ? text
      : `(${Object.keys(value ?? {}).length} entries)`;
  };
  const start = Number(Number(start_epoch ?? -1).toFixed(4));
  const end = Number(Number(end_epoch ?? -1).toFixed(4));
  return [
    modifier.type,
    end < 0 ? `from ${Math.max(0, start)}` : `${Math.max(0, start)} to ${end}`,
    timeline(modifier, epochs),
    Object.entries(settings)
      .map(([key, value]) => `${key}=${brief(value)}`)
      .join(' '),
  ];
}

/** Names that differ only in a numbered part share a line. */
function describeLayers({ type }: Modifier, names: readonly string[]): string {
  const families = new Map<string, string[]>();
  for (const name of names) {
    const family = name.replace(/(?<=^|\.)\d+(?=\.)/g, '*');
    families.set(family, [...(families.get(family) ?? []), name]);
  }
  const lines = [...families].map(([family, members]) =>
    members.length > 3 ? `${family} (${members.length})` : listSome(members),
  );
  return `\n\n${type} touches ${names.length}:\n${lines.map((line) => `  ${printable(line)}`).join('\n')}`;
}

async function check(
  file: string,
  flags: { recipeArgs?: string; model?: string; json?: boolean },
): Promise<void> {
  const manager = ScheduledModifierManager.fromYaml(file, { recipeVariables: flags.recipeArgs });
  let layers: string[][] | undefined;
  if (flags.model !== undefined) {
    await setUp();
    const model = fromPretrained<Module>(flags.model);
    manager.checkAgainst(model);
    layers = manager.modifiers.map((modifier) => modifier.touches(model));
  }
  const modifiers = manager.modifiers.map((modifier) => ({
    type: modifier.type,
    ...modifier.toEntry().settings,
  }));
  report(flags.json, { modifiers, layers }, () => {
    const rows = manager.modifiers.map((modifier) => summary(modifier, manager.maxEpochs));
    const touched = (layers ?? []).map((names, index) =>
      names.length > 0 ? describeLayers(manager.modifiers[index], names) : '',
    );
    return `${table([['modifier', 'epochs', 'timeline', 'settings'], ...rows], 4)}${touched.join('')}\n\nThe recipe is valid, and runs for ${manager.maxEpochs} epochs.`;
  });
}

interface InitFlags extends StarterOptions {
  model: string;
  output?: string;
  outputDir?: string;
  json?: boolean;
}

async function init({ model, output: name, outputDir, json, ...options }: InitFlags): Promise<void> {
  const output = outputPath(outputDir, name, 'recipe.yaml');
  if (output !== undefined && fs.existsSync(output)) {
    throw new InputError(`${output} exists. Choose another name, or delete it.`);
  }
  await setUp();
  const recipe = starterRecipe(fromPretrained<Module>(model), options);
  if (output !== undefined) writeAtomically(output, (draft) => fs.writeFileSync(draft, recipe));
  report(json, { path: output, recipe }, () => (output ? `Wrote ${output}.` : recipe.trimEnd()));
}

/** Adds `recipe check` and `recipe init`. */
export function addRecipe(program: Command): void {
  const recipe = program.command('recipe').description('write and check recipes');
  recipe
    .command('check <file>')
    .description('validate a recipe, and show its modifiers and their timeline')
    .option('--recipe-args <args>', "other values for the recipe's variables, as a=1,b=2 or as JSON")
    .option('--model <path>', 'also check it against a checkpoint, and list the layers that it touches')
    .option('--json', 'print JSON')
    .addHelpText('after', '\nExample: npx sparsetorch recipe check recipe.yaml --model trained')
    .action(check);
  recipe
    .command('init')
    .description('write a commented recipe for a model')
    .requiredOption('--model <path>', 'the checkpoint that the recipe is for')
    .option(
      '--sparsity <share>',
      'the share of the weights to set to zero (default: 0.9, or 0.5 for a language model)',
      share,
    )
    .option('--quantize', 'also round the model to 8-bit integers')
    .option('--transfer', "keep a pruned model's zeros, and prune no more")
    .option('--output <file>', 'where to write (default: stdout)')
    .option('--output-dir <folder>', 'where that file goes; by default it is named recipe.yaml')
    .option('--json', 'print JSON')
    .addHelpText(
      'after',
      '\nExample: npx sparsetorch recipe init --model trained --quantize --output recipe.yaml',
    )
    .action(init);
}
