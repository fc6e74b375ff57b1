// `sparsetorch/runtime`: the runtime, with what only the main package can add. Nothing that it does loads libtorch.
import './fallbacks.js';

export * from '../runtime/index.js';
