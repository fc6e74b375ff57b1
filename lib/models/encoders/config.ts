import { z } from 'zod';
import { InputError } from '../../common/errors.js';
import { suggest } from '../../common/spelling.js';
import type { Config } from '../../nn/heritage.js';
import * as setting from '../../recipe/settings.js';

export const TEXT_TASKS = [
  'text-classification',
  'token-classification',
  'question-answering',
  'masked-language-modeling',
] as const;
export type TextTask = (typeof TEXT_TASKS)[number];

/** The ends of Hugging Face's class names. */
export const CLASS_SUFFIXES: Record<TextTask, string> = {
  'text-classification': 'ForSequenceClassification',
  'token-classification': 'ForTokenClassification',
  'question-answering': 'ForQuestionAnswering',
  'masked-language-modeling': 'ForMaskedLM',
};

const TASK_ALIASES: Partial<Record<string, TextTask>> = {
  'sentiment-analysis': 'text-classification',
  'sequence-classification': 'text-classification',
  glue: 'text-classification',
  ner: 'token-classification',
  qa: 'question-answering',
  mlm: 'masked-language-modeling',
  'fill-mask': 'masked-language-modeling',
};

export function canonicalTask(given: string): TextTask {
  const name = String(given).toLowerCase().replaceAll('_', '-');
  const task = TEXT_TASKS.find((known) => known === name) ?? TASK_ALIASES[name];
  if (typeof task !== 'string')
    throw new InputError(`There is no task '${given}'.${suggest(name, TEXT_TASKS)}`);
  return task;
}

/** The task of the head that a config describes, if it has one. */
export function taskOf({ architectures }: Config): TextTask | undefined {
  const name = Array.isArray(architectures) ? architectures[0] : undefined;
  return TEXT_TASKS.find((task) => typeof name === 'string' && name.endsWith(CLASS_SUFFIXES[task]));
}

export function labelsOf({ id2label, num_labels }: Config): string[] {
  if (id2label && typeof id2label === 'object')
    return Object.values(id2label).map((label) => label as string);
  return Array.from(
    { length: typeof num_labels === 'number' ? num_labels : 2 },
    (_, index) => `LABEL_${index}`,
  );
}

export function labelConfig(labels: readonly string[]): Config {
  return {
    id2label: Object.fromEntries(labels.entries()),
    label2id: Object.fromEntries(labels.map((label, index) => [label, index])),
  };
}

const DISTILBERT_KEYS = {
  hidden_size: 'dim',
  num_hidden_layers: 'n_layers',
  num_attention_heads: 'n_heads',
  intermediate_size: 'hidden_dim',
  hidden_act: 'activation',
  hidden_dropout_prob: 'dropout',
  attention_probs_dropout_prob: 'attention_dropout',
};

const encoderSchema = z.object({
  model_type: z.enum(['bert', 'roberta', 'distilbert']),
  vocab_size: setting.count.default(30522),
  hidden_size: setting.count.default(768),
  num_hidden_layers: setting.count.default(12),
  num_attention_heads: setting.count.default(12),
  intermediate_size: setting.count.default(3072),
  max_position_embeddings: setting.count.default(512),
  type_vocab_size: setting.count.default(2),
  hidden_act: z.enum(['gelu', 'gelu_new', 'gelu_pytorch_tanh', 'relu', 'silu']).default('gelu'),
  hidden_dropout_prob: setting.fraction.default(0.1),
  attention_probs_dropout_prob: setting.fraction.default(0.1),
  classifier_dropout: setting.fraction.optional(),
  seq_classif_dropout: setting.fraction.default(0.2),
  qa_dropout: setting.fraction.default(0.1),
  layer_norm_eps: setting.positive.default(1e-12),
  initializer_range: setting.positive.default(0.02),
  pad_token_id: setting.nonNegative.optional(),
  position_embedding_type: z.enum(['absolute']).optional(),
  is_decoder: z.literal(false).optional(),
  tie_word_embeddings: setting.flag.default(true),
});

/** config.json in BERT's words, with its defaults. */
export type EncoderConfig = z.output<typeof encoderSchema>;

export function readEncoderConfig(config: Config): EncoderConfig {
  const translated =
    config.model_type === 'distilbert'
      ? Object.entries(DISTILBERT_KEYS).map(([key, own]) => [key, config[own]] as const)
      : [];
  const given = [...Object.entries(config), ...translated].filter(
    ([, value]) => value !== null && value !== undefined,
  );
  return setting.validate(encoderSchema, Object.fromEntries(given), ({ message }) => {
    throw new InputError(`In config.json, ${message}`);
  });
}

/** The most tokens that a model takes. RoBERTa's positions start after its padding index. */
export function maxTokensOf(config: Config): number {
  const {
    max_position_embeddings: positions,
    model_type: type,
    pad_token_id: padding = 1,
  } = readEncoderConfig(config);
  return type === 'roberta' ? positions - padding - 1 : positions;
}
