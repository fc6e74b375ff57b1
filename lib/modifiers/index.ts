export * from './built-in.js';
export type { GradSampler, ModifierContext } from './context.js';
export { Modifier, type ModifierState } from './modifier.js';
export { register } from './registry.js';
