// Dotted names for a file's layers and parameters: PyTorch's, where they can be found.
import type { ImportedNode } from './node.js';

/** Names that exporters make up. */
const MADE_UP = /^(onnx::|\/|val_\d|[a-z_]+_\d+$|_|\d|body#|[\w.]+#\d|(node_)?(Constant|Cast|MatMul)\b)/;
const ROLE =
  /([./_](weights?|bias|offset|scale|mean|variance|running_mean|running_var|kernel|gamma|beta|[wb]_\d+|[WB]))(_\w+)?$/;
/** Modules have these properties themselves. */
const RESERVED = /^(training|weight|bias)$/;

/** True for a name that a person, or a model's class, chose. */
export const isChosen = (name: string): boolean => name !== '' && !MADE_UP.test(name);

/** `/features/features.0/conv/Conv` is in `features.0.conv`. */
function scopeIn(nodeName: string): string | undefined {
  if (!nodeName.startsWith('/')) return undefined;
  const parts = nodeName.split('/').slice(1, -1);
  return parts.filter((part, index) => !parts[index + 1]?.startsWith(`${part}.`)).join('.') || undefined;
}

/** A layer's name, by those of its tensors or else of its node. */
export function layerNameOf(node: ImportedNode, origins: string[]): string {
  const named = origins.filter(isChosen);
  const byRole = named.find((name) => ROLE.test(name))?.replace(ROLE, '');
  // A tied weight has the name of another of its layers.
  const fitsScope = !node.scope || `${byRole}.`.startsWith(`${node.scope}.`);
  return (fitsScope && byRole) || node.scope || scopeIn(node.name) || named.at(0) || node.name || node.op;
}

/** Hands out names of which none is another, or lies inside a layer. */
export class NameBook {
  private readonly leaves = new Set<string>();
  private readonly holders = new Set<string>();

  /** A name like the wanted one. Only a tensor may be called `weight` or `bias`. */
  claim(wanted: string, isTensor: boolean = false): string {
    const parts = wanted
      .split(/[./]+/)
      .filter(Boolean)
      .map((part) => part.replace(/[^\w-]+/g, '_'));
    let prefix = '';
    for (const part of parts.slice(0, -1)) {
      const holder = prefix + part;
      const isBlocked = this.leaves.has(holder) || RESERVED.test(holder.slice(holder.lastIndexOf('.') + 1));
      if (!isBlocked) this.holders.add(holder);
      prefix = holder + (isBlocked ? '_' : '.');
    }
    const last = parts.at(-1) ?? 'layer';
    const base = prefix + (RESERVED.test(last) && !(isTensor && last !== 'training') ? `${last}_` : last);
    let name = base;
    for (let count = 1; this.leaves.has(name) || this.holders.has(name); count++) name = `${base}_${count}`;
    this.leaves.add(name);
    return name;
  }
}
