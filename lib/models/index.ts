export { ConvNet, type ConvNetOptions } from './convnet.js';
export { MobileNetV2, type MobileNetV2Options } from './mobilenet.js';
export { fromPretrained, type PretrainedOptions, type TensorModel } from './pretrained.js';
export { ResNet, type ResNetOptions } from './resnet.js';
export { type TextInputs, TextModel, type TextOutputs } from './text/text-model.js';
export { downloadModel as download } from '../formats/hub.js';
export { type CausalInputs, CausalLM } from './decoder/causal-lm.js';
