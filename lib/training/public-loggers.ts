export { ConsoleLogger, JsonLinesLogger } from './loggers.js';
export { TensorBoardLogger } from './tensorboard.js';
