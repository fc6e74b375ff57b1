import { registerBuiltIn } from '../schedule/registry.js';
import * as builtIn from './built-in.js';

export * from './built-in.js';
export type { GradSampler, ModifierContext } from '../schedule/context.js';
export { Modifier, type ModifierState } from '../schedule/modifier.js';
export { register } from '../schedule/registry.js';

registerBuiltIn(builtIn);
