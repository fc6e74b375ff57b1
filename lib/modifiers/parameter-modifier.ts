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
    { moduleMeans = 'weight', strict = true }: { moduleMeans?: 'weight' | 'all'; strict?: boolean } = {},
  ): NamedParameter[] {
    const found = toList(patterns).flatMap((pattern, index) =>
      this.blaming([...path, index], () => {
        const parameters = findParameters(model, pattern, moduleMeans);
        if (strict && parameters.length === 0) throw unmatchedParameterError(model, pattern);
        return parameters;
      }),
    );
    return uniqueParameters(found);
  }
}
