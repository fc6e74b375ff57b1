// sparsetorch/tfjs. Whatever is exported here is promised for ever.
import '../modifiers/index.js';

export { exportOnnx } from './export.js';
export { GRDA, type GRDAOptions } from './grda.js';
export { type ModifiedModel, type Ops, type OpsSettings, ScheduledModifierManager } from './manager.js';
export { MaskedLayer, type MaskedLayerArgs, removePruningMasks } from './masked-layer.js';
