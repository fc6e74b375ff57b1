export { load, type ScriptModel, trace, type TraceOptions } from './script-model.js';
export type { ScriptModule } from '../program/script-module.js';
