export { load, type ScriptModel, trace, type TraceOptions } from './script-model.js';
export type { ScriptModule } from './script-module.js';
