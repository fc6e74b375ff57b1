// The names of a classifier's outputs, and how two lists of them are matched.
import { listSome, printable } from '../common/errors.js';
import { range } from '../common/numbers.js';
import type { Config } from '../runtime/format/config.js';
import { tensor } from '../tensor/create.js';
import { noGrad } from '../tensor/scope.js';
import type { Module } from './module.js';

/** The keys of config.json that name these labels. */
export function labelConfig(labels: readonly string[]): Config {
  return {
    id2label: Object.fromEntries(labels.entries()),
    label2id: Object.fromEntries(labels.map((label, index) => [label, index])),
  };
}

/** The same for names that differ only in case, spacing or Unicode form. */
export function labelKey(name: string): string {
  return name
    .normalize('NFKC')
    .replace(/[\u200b\u200e\u200f\ufeff]/g, '')
    .replace(/\s+/g, ' ')
    .trim()
    .toUpperCase()
    .toLowerCase();
}

/** False for names that only number the outputs, as `LABEL_0` and `0` do. */
export function areNames(names: readonly string[] | undefined): names is string[] {
  return names?.some((name, index) => name !== `LABEL_${index}` && name !== String(index)) ?? false;
}

/** Finds a name's position, or -1. An exact spelling wins, so a list may hold both `a` and `A`. */
export function finderIn(names: readonly string[]): (name: string) => number {
  const exact = new Map(names.map((name, index) => [name, index]));
  const loose = new Map(names.map((name, index) => [labelKey(name), index]));
  return (name) => exact.get(name) ?? loose.get(labelKey(name)) ?? -1;
}

/** Where each of `wanted` stands in `names`, if both are the same classes in any order. */
export function permutationOf(names: readonly string[], wanted: readonly string[]): number[] | undefined {
  if (names.length !== wanted.length) return undefined;
  // ImageNet has two classes called crane.
  if (wanted.every((name, index) => labelKey(name) === labelKey(names[index]))) return range(names.length);
  const order = wanted.map(finderIn(names));
  return order.includes(-1) || new Set(order).size < order.length ? undefined : order;
}

/** Lists of classes, one a line, under who has them. */
export function describeLists(lists: Record<string, readonly string[] | undefined>): string {
  return Object.entries(lists)
    .flatMap(([owner, names]) =>
      names
        ? `\n  ${owner}: ${listSome(
            names.map((name) => `'${printable(name)}'`),
            30,
          )}`
        : [],
    )
    .join('');
}

/** Makes output `i` of a last layer what its output `order[i]` was. */
export function reorderOutputs(head: Module, order: readonly number[]): void {
  const index = tensor([...order], { dtype: 'int64' });
  for (const [, values] of head.namedState()) {
    if (values.shape[0] === order.length) {
      noGrad(() => values.copy_(values.indexSelect(0, index.to(values.device))));
    }
  }
}
