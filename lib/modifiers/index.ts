export * from './built-in.js';
export type { ModifierContext } from './context.js';
export { Modifier, type ModifierState } from './modifier.js';
export { register } from './registry.js';
