export type { ObserverOptions, QuantizationOptions } from './args.js';
export { FakeQuantize } from './fake-quantize.js';
export { fuseModuleConvBnRelus } from './fusion.js';
export {
  MemorylessMSEObserver,
  MinMaxObserver,
  MovingAverageMinMaxObserver,
  MovingAverageMSEObserver,
  type Observer,
} from './observers.js';
export {
  addQuantDequant,
  calibrate,
  configureModuleDefaultQconfigs,
  configureModuleQatWrappers,
  disableObservers,
  freezeBnStats,
  prepareEmbeddingsQat,
} from './prepare.js';
export { QATWrapper, type QATWrapperOptions, type QuantizationHints } from './qat-wrapper.js';
export { getQatQconfig, type QConfig } from './qconfig.js';
export { fakeQuantize, type Qparams } from './qparams.js';
