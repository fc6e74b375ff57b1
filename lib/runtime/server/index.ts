// `sparsetorch-runtime/server`, and `sparsetorch/runtime/server`. Whatever is exported here is promised for ever.
export { createHandler, type HandlerOptions } from './handler.js';
