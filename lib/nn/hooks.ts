// Users call `module.forward(x)`, so a hooked module gets an own `forward` that runs the hooks
// around its class's. A module without hooks pays nothing.

/** Takes a hook off again. */
export interface HookHandle {
  remove(): void;
}

type Forward = (...inputs: unknown[]) => unknown;

/** Runs in place of `forward`, and calls `next` to go on. It finds its state through `module`. */
export type Interceptor<Owner = never> = (module: Owner, inputs: unknown[], next: Forward) => unknown;

/** From the outside in: users' hooks see what goes into and comes out of a modified module. */
const LAYERS = ['trace', 'before', 'after', 'modify', 'replace'] as const;
type Layer = (typeof LAYERS)[number];

interface Hooks {
  ownForward: PropertyDescriptor | undefined;
  entries: { layer: Layer; interceptor: Interceptor }[];
}

const hooksOf = new WeakMap<object, Hooks>();

function install(module: object): Hooks {
  const hooks: Hooks = { ownForward: Object.getOwnPropertyDescriptor(module, 'forward'), entries: [] };
  const { forward } = module as { forward: Forward };
  const hooked: Forward = (...inputs) => {
    const { entries } = hooks;
    const run = (index: number, args: unknown[]): unknown =>
      index === entries.length
        ? forward.apply(module, args)
        : entries[index].interceptor(module as never, args, (...next) => run(index + 1, next));
    return run(0, inputs);
  };
  Object.defineProperty(module, 'forward', {
    value: hooked,
    configurable: true,
    writable: true,
    enumerable: false,
  });
  hooksOf.set(module, hooks);
  return hooks;
}

/** Runs `interceptor` around the module's `forward`, at that depth. */
export function intercept<Owner extends object>(
  module: Owner,
  layer: Layer,
  interceptor: Interceptor<Owner>,
): HookHandle {
  const hooks = hooksOf.get(module) ?? install(module);
  const entry = { layer, interceptor };
  // The innermost hook sees the output first, so later output hooks go further out.
  const entries = layer === 'after' ? [entry, ...hooks.entries] : [...hooks.entries, entry];
  hooks.entries = entries.sort((a, b) => LAYERS.indexOf(a.layer) - LAYERS.indexOf(b.layer));
  return {
    remove(): void {
      if (!hooks.entries.includes(entry)) return;
      hooks.entries = hooks.entries.filter((other) => other !== entry);
      if (hooks.entries.length > 0) return;
      hooksOf.delete(module);
      if (hooks.ownForward) Object.defineProperty(module, 'forward', hooks.ownForward);
      else Reflect.deleteProperty(module, 'forward');
    },
  };
}

/** True if anything runs around the module's `forward`. */
export function hasHooks(module: object): boolean {
  return hooksOf.has(module);
}

/** True if `forward` is the object's own property, hooks aside, and not its class's method. */
export function hasOwnForward(module: object): boolean {
  const hooks = hooksOf.get(module);
  return hooks ? hooks.ownForward !== undefined : Object.hasOwn(module, 'forward');
}

/** Gives a module's copy the same hooks. */
export function copyHooks(from: object, to: object): void {
  const hooks = hooksOf.get(from);
  if (hooks) install(to).entries = [...hooks.entries];
}
