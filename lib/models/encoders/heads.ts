// The heads that several families share, as the steps that they take and the names of their layers.
import { Dropout } from '../../nn/activations.js';
import type { Module } from '../../nn/module.js';
import type { Pooling } from '../../runtime/format/steps.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { EncoderConfig } from './config.js';
import { activationOf, dense, norm } from './parts.js';

/** A step with no weights. `mask` is the attention mask, `[N, L]`. */
export type HeadFunction = ((x: Tensor, mask: Tensor) => Tensor) & {
  /** Set if it pools: the results of these, side by side. */
  poolings?: readonly Pooling[];
};

/** A function, a new layer under its name in the model, or the name of a layer that is there already. */
export type HeadStep = HeadFunction | [name: string, layer: Module] | string;

/** Makes the steps from the last hidden states to the logits. */
export type Head = (config: EncoderConfig, labelCount: number) => HeadStep[];

/** From `[N, L, H]` to `[N, H]`. */
export function firstToken(hidden: Tensor): Tensor {
  return hidden.select(1, 0);
}

/** The dropout before a classifier. */
export function classifierDropout(config: EncoderConfig): Dropout {
  return new Dropout(config.classifier_dropout ?? config.hidden_dropout_prob);
}

/** Dropout, then a logit for each label. */
export const labelHead: Head = (config, labelCount) => [
  ['dropout', classifierDropout(config)],
  ['classifier', dense(config, config.hidden_size, labelCount)],
];

/** From the first token, through a hidden layer, to a logit for each label. */
export function twoLayerHead(activation: HeadFunction): Head {
  return (config, labelCount) => [
    firstToken,
    ['classifier.dropout', classifierDropout(config)],
    ['classifier.dense', dense(config)],
    activation,
    'classifier.dropout',
    ['classifier.out_proj', dense(config, config.hidden_size, labelCount)],
  ];
}

/** For each token, the logits of an answer's start and end. */
export function spanHead(config: EncoderConfig, dropout: number): HeadStep[] {
  return [
    ['dropout', new Dropout(dropout)],
    ['qa_outputs', dense(config, config.hidden_size, 2)],
  ];
}

/** For each token, a logit for each word of the vocabulary. */
export function vocabularyHead(
  config: EncoderConfig,
  names: { transform: string; norm: string; decoder: string },
  activation: (x: Tensor) => Tensor = activationOf(config),
): HeadStep[] {
  return [
    [names.transform, dense(config, config.hidden_size, config.embedding_width)],
    activation,
    [names.norm, norm(config, config.embedding_width)],
    [names.decoder, dense(config, config.embedding_width, config.vocab_size)],
  ];
}
