// Each family's head for each task, as the steps that it takes and the names of its layers.
import { Dropout } from '../../nn/activations.js';
import { gelu } from '../../nn/functional.js';
import type { Linear } from '../../nn/linear.js';
import type { Module } from '../../nn/module.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { EncoderConfig, TextTask } from './config.js';
import { activationOf, dense, norm } from './parts.js';

/** A function, a new layer under its name in the model, or the name of a layer of the encoder. */
export type Step = ((x: Tensor) => Tensor) | [name: string, layer: Module] | string;

const firstToken = (hidden: Tensor): Tensor => hidden.select(1, 0);

export function headSteps(task: TextTask, config: EncoderConfig, labelCount: number): Step[] {
  const { model_type: family, hidden_size: width } = config;
  const dropout = (p: number = config.classifier_dropout ?? config.hidden_dropout_prob): Dropout =>
    new Dropout(p);
  const output = (count: number): Linear => dense(config, width, count);
  switch (task) {
    case 'token-classification':
      return [
        ['dropout', dropout()],
        ['classifier', output(labelCount)],
      ];
    case 'question-answering':
      return [
        ['dropout', dropout(family === 'distilbert' ? config.qa_dropout : 0)],
        ['qa_outputs', output(2)],
      ];
    case 'text-classification':
      if (family === 'bert')
        return [firstToken, 'bert.pooler', ['dropout', dropout()], ['classifier', output(labelCount)]];
      if (family === 'roberta') {
        return [
          firstToken,
          ['classifier.dropout', dropout()],
          ['classifier.dense', dense(config)],
          (x) => x.tanh(),
          'classifier.dropout',
          ['classifier.out_proj', output(labelCount)],
        ];
      }
      return [
        firstToken,
        ['pre_classifier', dense(config)],
        (x) => x.relu(),
        ['dropout', dropout(config.seq_classif_dropout)],
        ['classifier', output(labelCount)],
      ];
    case 'masked-language-modeling': {
      const [transform, layerNorm, decoder] = {
        bert: [
          'cls.predictions.transform.dense',
          'cls.predictions.transform.LayerNorm',
          'cls.predictions.decoder',
        ],
        roberta: ['lm_head.dense', 'lm_head.layer_norm', 'lm_head.decoder'],
        distilbert: ['vocab_transform', 'vocab_layer_norm', 'vocab_projector'],
      }[family];
      return [
        [transform, dense(config)],
        family === 'roberta' ? gelu : activationOf(config),
        [layerNorm, norm(config)],
        [decoder, output(config.vocab_size)],
      ];
    }
  }
}
