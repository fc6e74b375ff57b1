export { ConvNet, type ConvNetOptions } from './convnet.js';
export { MobileNetV2, type MobileNetV2Options } from './mobilenet.js';
export { fromPretrained, type PretrainedOptions, type TensorModel } from './pretrained.js';
export { ResNet, type ResNetOptions } from './resnet.js';
