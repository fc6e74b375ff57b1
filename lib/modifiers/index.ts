export * from './built-in.js';
export type { GradSampler, ModifierContext } from '../schedule/context.js';
export { Modifier, type ModifierState } from '../schedule/modifier.js';
export { register } from '../schedule/registry.js';
