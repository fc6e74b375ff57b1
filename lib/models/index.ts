export { ConvNet, type ConvNetOptions } from './vision/convnet.js';
export { MobileNetV2, type MobileNetV2Options } from './vision/mobilenet.js';
export { fromPretrained, type PretrainedOptions, type TensorModel } from './pretrained.js';
export { ResNet, type ResNetOptions } from './vision/resnet.js';
export { type TextInputs, TextModel, type TextOutputs } from './encoders/text-model.js';
export { downloadModel as download } from '../hub/model.js';
export { type CausalInputs, CausalLM } from './decoders/causal-lm.js';
