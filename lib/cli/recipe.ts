import type { Command } from 'commander';
import { fromPretrained } from '../models/pretrained.js';
import { ScheduledModifierManager } from '../modifiers/manager.js';
import { MaskingModifier } from '../modifiers/masking.js';
import type { Modifier } from '../modifiers/modifier.js';
import { setUp } from '../setup/setup.js';
import { report, table } from './output.js';

function summary(modifier: Modifier, hasModel: boolean): string[] {
  const { start_epoch, end_epoch, ...settings } = modifier.toEntry().settings;
  const brief = (value: unknown): string => {
    const text = typeof value === 'string' ? value : JSON.stringify(value);
    return text.length <= 32 || typeof value !== 'object'
      ? text
      : `(${Object.keys(value ?? {}).length} entries)`;
  };
  const parts = Object.entries(settings).map(([key, value]) => `${key}=${brief(value)}`);
  if (hasModel && modifier instanceof MaskingModifier)
    parts.push(`-> ${modifier.parameterNames.length} parameters`);
  const [start, end] = [start_epoch, end_epoch].map((epoch) => Number(Number(epoch ?? -1).toFixed(4)));
  return [
    modifier.type,
    end < 0 ? `from ${Math.max(0, start)}` : `${Math.max(0, start)} to ${end}`,
    parts.join(' '),
  ];
}

export function addRecipe(program: Command): void {
  program
    .command('recipe')
    .description('work with recipes')
    .command('check <file>')
    .description('validate a recipe, and show its modifiers with variables resolved')
    .option('--recipe-args <args>', 'override variables: JSON, or a=1,b=2')
    .option('--model <path>', "also check names and shapes against a checkpoint's model")
    .option('--json', 'print JSON')
    .action(
      async (
        file: string,
        { recipeArgs, model, json }: { recipeArgs?: string; model?: string; json?: boolean },
      ) => {
        const manager = ScheduledModifierManager.fromYaml(file, { recipeVariables: recipeArgs });
        if (model !== undefined) {
          await setUp();
          manager.checkAgainst(fromPretrained(model));
        }
        const modifiers = manager.modifiers.map((modifier) => ({
          type: modifier.type,
          ...modifier.toEntry().settings,
        }));
        const rows = manager.modifiers.map((modifier) => summary(modifier, model !== undefined));
        report(
          json,
          { modifiers },
          () =>
            `${table([['modifier', 'epochs', 'settings'], ...rows], 3)}\n\nThe recipe is valid, and runs for ${manager.maxEpochs} epochs.`,
        );
      },
    );
}
