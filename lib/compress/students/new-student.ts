// A tiny model with random weights, for its teacher's task, tokenizer and labels.
import { wordTableOf } from '../../algorithms/quantization/dynamic.js';
import { tensorsByName } from '../../algorithms/thinning/coupling.js';
import { definedOnly, present } from '../../common/objects.js';
import { readEncoderConfig } from '../../models/encoders/config.js';
import { PROJECTION } from '../../models/encoders/pooling.js';
import { TextModel } from '../../models/encoders/text-model.js';
import { TINY, type TokenMixer } from '../../models/encoders/tiny.js';
import { familyOf } from '../../models/registry.js';
import { abilitiesOf } from '../../nn/abilities.js';
import { provenanceOf } from '../../nn/provenance.js';
import { type Config, numberIn } from '../../runtime/format/config.js';
import { SERVING_KEYS } from '../../runtime/format/format-3.js';
import { taskConfig } from '../../runtime/tasks/registry.js';
import { sentenceSettingsIn } from '../../runtime/tasks/sentence-settings.js';
import { TokenizerSettings } from '../../runtime/tokenizer/folder/settings.js';
import { discarding } from '../../tensor/scope.js';

/** A tiny student's own sizes. */
export interface TinyShape {
  mixer: TokenMixer;
  layers: number;
  tableWidth: number;
  width: number;
}

const HEAD_WIDTH = 32;

/** The width of an embedder's vector just after pooling. */
export function pooledWidthOf({ config }: TextModel): number {
  const { hidden_size: width } = readEncoderConfig(config, familyOf(config, 'encoder'));
  return numberIn(config, PROJECTION.key) ?? width * sentenceSettingsIn(config).poolings.length;
}

function configFor(teacher: TextModel, { mixer, layers, tableWidth, width }: TinyShape): Config {
  const { config, taskName } = teacher;
  const { maxTokens, textInputs } = abilitiesOf(teacher);
  const serving = Object.entries(config).filter(([key]) =>
    [...SERVING_KEYS, 'num_labels', 'pad_token_id'].includes(key),
  );
  const ownTableWidth = Math.min(tableWidth, wordTableOf(teacher).size(1));
  const ownWidth = mixer === 'convolution' ? width : ownTableWidth;
  return {
    ...Object.fromEntries(serving),
    ...taskConfig(present(taskName)),
    model_type: TINY.modelType,
    token_mixer: mixer,
    vocab_size: wordTableOf(teacher).size(0),
    embedding_size: ownTableWidth,
    hidden_size: ownWidth,
    num_hidden_layers: layers,
    num_attention_heads: ownWidth % HEAD_WIDTH === 0 ? ownWidth / HEAD_WIDTH : 1,
    intermediate_size: 2 * ownWidth,
    max_position_embeddings: present(maxTokens),
    type_vocab_size: textInputs?.includes('token_type_ids') ? 2 : 0,
    initializer_range: 0.05,
    ...definedOnly({
      // The teacher's model_type may have been what told it.
      tokenizer_class: new TokenizerSettings(provenanceOf(teacher).files, config, 'the model').className,
      [PROJECTION.key]: taskName === 'feature-extraction' ? pooledWidthOf(teacher) : undefined,
    }),
  };
}

/** In eval mode. An embedder's layers after its pooling start as the teacher's. */
export function newStudent(teacher: TextModel, shape: TinyShape): TextModel {
  const student = new TextModel(configFor(teacher, shape)).eval();
  provenanceOf(student).files = provenanceOf(teacher).files;
  if (teacher.taskName !== 'feature-extraction') return student;
  const theirs = tensorsByName(teacher);
  for (const [name, values] of student.namedParameters()) {
    const source = /^\d/.test(name) ? theirs.get(name) : undefined;
    if (source) discarding(() => values.copy_(source));
  }
  return student;
}
