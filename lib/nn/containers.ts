import { describeValue } from '../common/errors.js';
import { suggest } from '../common/spelling.js';
import { asTensor, type Tensor } from '../tensor/tensor.js';
import { Module } from './module.js';

/** Keeps its items in order under any names, even ones that a method has too. */
abstract class Container<Item extends Module> extends Module {
  protected readonly items: Map<string, Item> = new Map();

  /** @internal */
  override members(): [string, unknown][] {
    return [...this.items, ...super.members()];
  }

  /** @internal */
  override replaceMember(key: string, value: unknown): void {
    if (this.items.has(key)) this.put(key, value as Item);
    else super.replaceMember(key, value);
  }

  get length(): number {
    return this.items.size;
  }

  protected put(name: string, item: Item): void {
    if (!(item instanceof Module)) {
      throw new TypeError(`${this.constructor.name} holds modules, but got ${describeValue(item)}.`);
    }
    if (name === '' || name.includes('.')) throw new TypeError(`A module's name cannot be '${name}'.`);
    this.items.set(name, item);
  }

  protected named(name: string): Item {
    const item = this.items.get(name);
    if (item) return item;
    throw new RangeError(
      `This ${this.constructor.name} has no '${name}'.${suggest(name, this.items.keys())}`,
    );
  }
}

abstract class ListContainer<Item extends Module> extends Container<Item> implements Iterable<Item> {
  /** Negative indices count from the end. */
  at(index: number): Item {
    return this.named([...this.items.keys()].at(index) ?? String(index));
  }

  set(index: number, item: Item): this {
    const name = [...this.items.keys()].at(index);
    if (name === undefined) throw new RangeError(`This ${this.constructor.name} has no index ${index}.`);
    this.put(name, item);
    return this;
  }

  append(item: Item): this {
    this.put(String(this.length), item);
    return this;
  }

  [Symbol.iterator](): Iterator<Item> {
    return this.items.values();
  }
}

/** Feeds each module's output to the next. Children are named `0`, `1`, ..., or by an object's keys. */
export class Sequential extends ListContainer<Module> {
  constructor(...layers: Module[] | [readonly Module[]] | [Readonly<Record<string, Module>>]) {
    super();
    const [first] = layers;
    const isCollection = layers.length === 1 && typeof first === 'object' && !(first instanceof Module);
    for (const [name, layer] of Object.entries(isCollection ? first : layers)) {
      this.put(name, layer as Module);
    }
  }

  forward(input: Tensor): Tensor {
    let output = input;
    for (const layer of this) output = asTensor(layer.forward(output));
    return output;
  }
}

/** Modules named `0`, `1`, ..., for the owner's `forward` to call. */
export class ModuleList<Item extends Module = Module> extends ListContainer<Item> {
  constructor(items: Iterable<Item> = []) {
    super();
    for (const item of items) this.append(item);
  }

  forward(): never {
    throw new TypeError('A ModuleList has no forward; loop over it, or use nn.Sequential.');
  }
}

/** Modules by name, for the owner's `forward` to call. */
export class ModuleDict<Item extends Module = Module> extends Container<Item> {
  constructor(items: Readonly<Record<string, Item>> = {}) {
    super();
    for (const [name, item] of Object.entries(items)) this.put(name, item);
  }

  get(name: string): Item {
    return this.named(name);
  }

  has(name: string): boolean {
    return this.items.has(name);
  }

  set(name: string, item: Item): this {
    this.put(name, item);
    return this;
  }

  keys(): string[] {
    return [...this.items.keys()];
  }

  forward(): never {
    throw new TypeError('A ModuleDict has no forward; call the module that get(name) returns.');
  }
}
