export { load, save } from './file.js';
export {
  getQuantizationParams,
  type PassOptions,
  type QuantizationParams,
  quantizeTorchQatExport,
  skipOnnxInputQuantize,
} from './passes.js';
export type { Model, NodeProto } from './proto.js';
