export { ConvNet, type ConvNetOptions } from './convnet.js';
export { fromPretrained, type TensorModel } from './registry.js';
