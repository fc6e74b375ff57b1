import { toList } from '../common/objects.js';
import { suggest } from '../common/spelling.js';
import { hasClass, isMatch } from '../match/modules.js';
import { namesOf, WEIGHTED_LAYER } from '../match/parameters.js';
import type { Module } from '../nn/module.js';
import { Modifier } from '../schedule/modifier.js';

/** A module with its dotted name. */
export type NamedLayer = [name: string, layer: Module];

function isNamed(model: Module, [name, module]: NamedLayer, pattern: string): boolean {
  if (pattern === '__ALL__') return module.children().every((child) => child.isInternal);
  if (pattern === '__ALL_PRUNABLE__') return hasClass(module, WEIGHTED_LAYER);
  return namesOf(model, name).some((known) => isMatch(known, module, pattern));
}

/** A modifier that works on modules which the recipe names. */
export abstract class LayerModifier extends Modifier {
  protected found: NamedLayer[] = [];

  override touches(): string[] {
    return this.found.map(([name]) => name);
  }

  /** For each entry of the setting `key`, the modules that it names. */
  protected findLayers(model: Module, patterns: string | readonly string[], key: string): NamedLayer[][] {
    const named = model.namedModules().filter(([name, module]) => name !== '' && !module.isInternal);
    return toList(patterns).map((pattern, index) => {
      const found = this.blaming([key, index], () => named.filter((layer) => isNamed(model, layer, pattern)));
      if (found.length === 0) {
        this.fail(
          [key, index],
          `'${pattern}' matches no module of the model.${suggest(
            pattern,
            named.map(([name]) => name),
          )}`,
        );
      }
      return found;
    });
  }
}
