// A sentence-transformers folder: its modules.json, the modules' own folders, and its two files of settings.
import fs from 'node:fs';
import path from 'node:path';
import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import { InputError, printable, warn } from '../../common/errors.js';
import { readJson, readJsonObject } from '../../common/files.js';
import { isJsonObject, type Json, keysOf, present, toList } from '../../common/objects.js';
import type { Checkpoint } from '../../formats/checkpoint.js';
import { companionsIn } from '../../formats/tokenizer-files.js';
import { findWeightsFile, openWeights } from '../../formats/weights.js';
import { labelConfig } from '../../nn/class-names.js';
import type { Provenance } from '../../nn/provenance.js';
import { type Config, labelsOf, numberIn } from '../../runtime/format/config.js';
import type { Pooling } from '../../runtime/format/steps.js';
import {
  PLAIN_SENTENCES,
  SENTENCE_KEY,
  type SentenceSettings,
  sentenceSettingsIn,
  type SentenceStage,
  SIMILARITIES,
} from '../../runtime/tasks/sentence-settings.js';
import { TokenizerSettings } from '../../runtime/tokenizer/folder/settings.js';
import { withoutNulls } from '../read-config.js';
import { familyOf } from '../registry.js';
import { cardPromptsOf } from './card-prompts.js';
import { readEncoderConfig } from './config.js';
import { checkEncoderSettings } from './encoder-settings.js';

type Files = Provenance['files'];

/** A model's config and companion files. */
interface Described {
  config: Config;
  files: Files;
}

/** Each mode's name, its key in older files, and ours; in the order that older files join them in. */
const POOLING_MODES: [name: string, key: string, Pooling][] = [
  ['cls', 'pooling_mode_cls_token', 'first'],
  ['max', 'pooling_mode_max_tokens', 'max'],
  ['mean', 'pooling_mode_mean_tokens', 'mean'],
  ['mean_sqrt_len_tokens', 'pooling_mode_mean_sqrt_len_tokens', 'root_mean'],
  ['weightedmean', 'pooling_mode_weightedmean_tokens', 'weighted_mean'],
  ['lasttoken', 'pooling_mode_lasttoken', 'last'],
];
const ACTIVATION_CLASSES = {
  Identity: null,
  Tanh: 'tanh',
  ReLU: 'relu',
  GELU: 'gelu',
  SiLU: 'silu',
} as const;
const SETTINGS_FILES = ['modules.json', 'sentence_bert_config.json', 'config_sentence_transformers.json'];

const SETFIT_HEAD = 'model_head.pkl';

const className = z.string().transform((name) => name.slice(name.lastIndexOf('.') + 1));
const mode = z.enum(POOLING_MODES.map(([name]) => name));
const onSentences = z.literal('sentence_embedding').optional();
const SCHEMAS = {
  list: z.array(z.object({ path: z.string().regex(/^(\w[\w-]*)?$/), type: className })),
  pooling: z.looseObject({
    pooling_mode: z.union([mode, z.array(mode).min(1)]).optional(),
    include_prompt: setting.flag.default(true),
  }),
  dense: z.object({
    in_features: setting.count,
    out_features: setting.count,
    bias: setting.flag.default(true),
    activation_function: className.pipe(z.enum(keysOf(ACTIVATION_CLASSES))).default('Tanh'),
    use_residual: z.literal(false).optional(),
    module_input_name: onSentences,
    module_output_name: onSentences,
  }),
  layerNorm: z.object({ dimension: setting.count }),
  encoder: z.object({ max_seq_length: setting.count.optional(), do_lower_case: setting.flag.default(false) }),
  model: z.object({
    prompts: z
      .record(
        z.string(),
        z
          .string()
          .nullable()
          .transform((prompt) => prompt ?? ''),
      )
      .default({}),
    default_prompt_name: z.string().optional(),
    truncate_dim: setting.count.optional(),
    similarity_fn_name: z
      .enum([...SIMILARITIES, 'dot_product'])
      .transform((name) => (name === 'dot_product' ? 'dot' : name))
      .default('cosine'),
  }),
};

function readChecked<Output>(schema: z.ZodType<Output>, file: string, isOptional: boolean = false): Output {
  const stated = isOptional && !fs.existsSync(file) ? {} : readJson(file, 'sentence-transformers file');
  return setting.validate(schema, isJsonObject(stated) ? withoutNulls(stated) : stated, ({ message }) => {
    throw new InputError(`In ${file}, ${message}`);
  });
}

/** True if the folder lists modules. */
export const hasModuleList = (folder: string): boolean => fs.existsSync(path.join(folder, 'modules.json'));

/** What config_sentence_transformers.json says, if the folder has one. */
export function moduleSettingsIn(folder: string): Config {
  const file = path.join(folder, 'config_sentence_transformers.json');
  return fs.existsSync(file) ? readJsonObject(file, 'sentence-transformers file') : {};
}

function readPooling(file: string): Pick<SentenceSettings, 'poolings' | 'includesPrompt'> {
  const stated = readChecked(SCHEMAS.pooling, file);
  const switchedOn = POOLING_MODES.filter(([, key]) => stated[key] === true).map(([name]) => name);
  const names = toList(stated.pooling_mode ?? (switchedOn.length > 0 ? switchedOn : 'mean'));
  const poolings = names.map((name) => present(POOLING_MODES.find(([known]) => known === name))[2]);
  return { poolings, includesPrompt: stated.include_prompt };
}

function readStage(root: string, { path: folder, type }: { path: string; type: string }): SentenceStage[] {
  const file = path.join(root, folder, 'config.json');
  if (type === 'Dropout') return [];
  if (type === 'Normalize') return [{ type: 'normalize' }];
  if (type === 'LayerNorm') {
    return [{ type: 'layer_norm', path: folder, width: readChecked(SCHEMAS.layerNorm, file).dimension }];
  }
  if (type !== 'Dense') {
    throw new InputError(
      `${root} has a module of type ${printable(type)}. Supported are a Transformer, then a Pooling, then any of Dense, LayerNorm, Dropout and Normalize.`,
    );
  }
  const {
    in_features: inputs,
    out_features: outputs,
    bias,
    activation_function: name,
  } = readChecked(SCHEMAS.dense, file);
  return [{ type: 'dense', path: folder, inputs, outputs, bias, activation: ACTIVATION_CLASSES[name] }];
}

/** Adds a module's tensors to the checkpoint's, unless it has them already. */
function addWeights({ root, weights }: Checkpoint, folder: string): void {
  if ([...weights.tensors.keys()].some((name) => name.startsWith(`${folder}.`))) return;
  const file = findWeightsFile(path.join(root, folder));
  if (!file) {
    throw new InputError(`${path.join(root, folder)} has no model.safetensors. Copy the whole model again.`);
  }
  for (const [name, tensor] of openWeights(file).tensors) weights.tensors.set(`${folder}.${name}`, tensor);
}

/** The longest input that the tokenizer's settings allow. */
function tokenizerLimitOf(files: Files, maxTokens: number): number {
  const { values } = new TokenizerSettings(files, {}, 'the model');
  return Math.min(numberIn(values, 'model_max_length') ?? Infinity, maxTokens);
}

const asFile = (value: Json): string => `${JSON.stringify(value, null, 2)}\n`;

/** The files that make sentence-transformers pool a bare encoder as we do. */
function plainModuleFiles({ poolings: [pooling], stages }: SentenceSettings, width: number): Files {
  const modules = [
    ['', 'Transformer'],
    ['1_Pooling', 'Pooling'],
    ...(stages.length > 0 ? [['2_Normalize', 'Normalize']] : []),
  ].map(([folder, type], idx) => ({
    idx,
    name: String(idx),
    path: folder,
    type: `sentence_transformers.models.${type}`,
  }));
  const switches = Object.fromEntries(POOLING_MODES.map(([, key, own]) => [key, own === pooling]));
  return {
    'modules.json': asFile(modules),
    '1_Pooling/config.json': asFile({ word_embedding_dimension: width, ...switches }),
  };
}

/** Early folders keep the encoder in a subfolder. What we write has it at the top. */
function filesFromTop({ root, folder }: Checkpoint, files: Files): Files {
  if (root === folder) return files;
  const inner = `${path.basename(folder)}/`;
  const outer = companionsIn(root).filter((name) => !name.startsWith(inner));
  const [encoder, ...modules] = toList(readJson(path.join(root, 'modules.json'), 'module list'));
  return {
    ...files,
    ...Object.fromEntries(outer.map((name) => [name, fs.readFileSync(path.join(root, name))])),
    'modules.json': asFile([{ ...(encoder as Config), path: '' }, ...modules]),
  };
}

/** A checkpoint as an embedder. The weights of its modules join the checkpoint's. */
export function asEmbedder(
  checkpoint: Checkpoint,
  config: Config,
  files: Files,
  { pooling, maxTokens }: { pooling: Pooling; maxTokens: number },
): Described {
  const { root, folder, location } = checkpoint;
  const modules = hasModuleList(root) ? readChecked(SCHEMAS.list, path.join(root, 'modules.json')) : [];
  const encoder = readChecked(SCHEMAS.encoder, path.join(folder, 'sentence_bert_config.json'), true);
  checkEncoderSettings(folder, 'feature-extraction');
  if (fs.existsSync(path.join(root, SETFIT_HEAD))) {
    warn(
      `${location} is a SetFit classifier. Its head, ${SETFIT_HEAD}, needs Python, so it gives its vectors and no classes.`,
    );
  }
  const maxLength = Math.min(encoder.max_seq_length ?? tokenizerLimitOf(files, maxTokens), maxTokens);
  // sentence-transformers' files have no place for this.
  const { onlyFor, defaultPrompt } = sentenceSettingsIn(checkpoint.config);
  const purpose = onlyFor && { onlyFor, defaultPrompt };
  const withPrompts = (settings: SentenceSettings): SentenceSettings =>
    Object.values(settings.prompts).some(Boolean)
      ? settings
      : { ...settings, ...cardPromptsOf(location, checkpoint.config) };
  const described = (settings: SentenceSettings, all: Files): Described => ({
    config: {
      ...config,
      [SENTENCE_KEY]: { ...withPrompts(settings), ...purpose },
      max_seq_length: maxLength,
    },
    files: all,
  });
  if (modules.every(({ type }) => type === 'Transformer')) {
    // An imported file may pool by itself.
    const isStated = SENTENCE_KEY in checkpoint.config && 'structure' in checkpoint.config;
    const plain = isStated
      ? sentenceSettingsIn(checkpoint.config)
      : { ...PLAIN_SENTENCES, poolings: [pooling] };
    const vector = pooling === 'last' ? 'its last one' : 'their mean';
    if (!isStated) warn(`${location} does not say how to pool its tokens, so a text's vector is ${vector}.`);
    const width = readEncoderConfig(config, familyOf(config, 'encoder')).hidden_size;
    return described(plain, { ...files, ...plainModuleFiles(plain, width) });
  }

  const [first, second, ...rest] = modules;
  if (first.type !== 'Transformer' || second?.type !== 'Pooling') {
    const types = modules.map(({ type }) => printable(type)).join(', ');
    throw new InputError(
      `The modules of ${location} must start with a Transformer and a Pooling, but are ${types}.`,
    );
  }
  const stages = rest.flatMap((module) => readStage(root, module));
  for (const stage of stages) if ('path' in stage) addWeights(checkpoint, stage.path);
  const own = readChecked(SCHEMAS.model, path.join(root, 'config_sentence_transformers.json'), true);
  const settings = {
    ...readPooling(path.join(root, second.path, 'config.json')),
    stages,
    prompts: own.prompts,
    defaultPrompt: own.default_prompt_name ?? null,
    truncateDim: own.truncate_dim ?? null,
    lowercases: encoder.do_lower_case,
    ...(own.similarity_fn_name !== 'cosine' && { similarity: own.similarity_fn_name }),
  };
  return described(settings, filesFromTop(checkpoint, files));
}

/** Refuses a CrossEncoder whose score comes from modules after its encoder. */
export function checkScoresAlone(root: string): void {
  const [, ...others] = hasModuleList(root) ? readChecked(SCHEMAS.list, path.join(root, 'modules.json')) : [];
  if (others.length > 0) {
    throw new InputError(
      `${root} is a reranker whose score comes from the modules ${printable(others.map(({ type }) => type).join(', '))}. Only one with a head for sequence classification is supported.`,
    );
  }
  checkEncoderSettings(root, 'sequence-classification');
}

/** A checkpoint as a reranker, which has one output and none of an embedder's modules. */
export function asReranker({ root }: Checkpoint, config: Config, files: Files, maxTokens: number): Described {
  const settings = moduleSettingsIn(root);
  const isCrossEncoder = settings.model_type === 'CrossEncoder';
  if (isCrossEncoder) checkScoresAlone(root);
  const own = isCrossEncoder
    ? readChecked(SCHEMAS.model, path.join(root, 'config_sentence_transformers.json'))
    : undefined;
  const isOwn = (name: string): boolean =>
    isCrossEncoder || !(SETTINGS_FILES.includes(name) || /^\d+_\w+\//.test(name));
  const { num_labels: _, ...rest } = config;
  return {
    config: {
      ...(labelsOf(config).length === 1 ? config : { ...rest, ...labelConfig(['score']) }),
      ...(typeof settings.activation_fn === 'string' && {
        sentence_transformers: { activation_fn: settings.activation_fn },
      }),
      ...(own?.default_prompt_name && {
        [SENTENCE_KEY]: { prompts: own.prompts, defaultPrompt: own.default_prompt_name },
      }),
      max_seq_length: numberIn(config, 'max_seq_length') ?? tokenizerLimitOf(files, maxTokens),
    },
    files: Object.fromEntries(Object.entries(files).filter(([name]) => isOwn(name))),
  };
}
