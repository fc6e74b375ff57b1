import { toList } from '../common/objects.js';
import {
  findParameters,
  type NamedParameter,
  uniqueParameters,
  unmatchedParameterError,
} from '../match/parameters.js';
import type { Module } from '../nn/module.js';
import type { SettingPath } from '../recipe/read.js';
import { Modifier } from '../schedule/modifier.js';

/** How a recipe's names select parameters. */
export interface NamingOptions {
  /** What a module's name stands for; its `'weight'` by default. */
  moduleMeans?: 'weight' | 'all';
  /** False lets a name match nothing. */
  strict?: boolean;
}

/** The parameters that these names select, each once. `blaming` gives a mistake the place of its name. */
export function parametersNamed(
  model: Module,
  patterns: string | readonly string[],
  blaming: (index: number, find: () => NamedParameter[]) => NamedParameter[],
  { moduleMeans = 'weight', strict = true }: NamingOptions = {},
): NamedParameter[] {
  const found = toList(patterns).flatMap((pattern, index) =>
    blaming(index, () => {
      const parameters = findParameters(model, pattern, moduleMeans);
      if (strict && parameters.length === 0) throw unmatchedParameterError(model, pattern);
      return parameters;
    }),
  );
  return uniqueParameters(found);
}

/** A modifier that works on parameters which the recipe names. */
export abstract class ParameterModifier extends Modifier {
  protected parameters: NamedParameter[] = [];

  override touches(): string[] {
    return this.parameters.map(([name]) => name);
  }

  /** The parameters that the setting at `path` names, each once. */
  protected findParameters(
    model: Module,
    patterns: string | readonly string[],
    path: SettingPath,
    options?: NamingOptions,
  ): NamedParameter[] {
    return parametersNamed(model, patterns, (index, find) => this.blaming([...path, index], find), options);
  }
}
