// Format 3, in which one file is the whole model.
import { host } from '../hosts/current.js';
import { IMAGE_TASK } from '../images/image-pipeline.js';
import { PROCESSING_KEY } from '../images/processing.js';
import { InputError, listSome, messageOf, printable } from '../support/errors.js';
import { asText, isJsonObject } from '../support/objects.js';
import { CERTAINTY } from '../tasks/certainty.js';
import { TASK_KEY, TEXT_TASKS } from '../tasks/registry.js';
import { SENTENCE_KEY } from '../tasks/sentence-settings.js';
import { type StoredTokenizer, UnsupportedPart } from '../tokenizer/description.js';
import type { TextTokenizer } from '../tokenizer/token.js';
import { CASCADE, ruleIn } from './cascade.js';
import type { Config } from './config.js';
import { ENGINE_FEATURES, RUNTIME_FORMAT_VERSION, TOKENIZER_PARTS } from './operators.js';
import { type FirstTier, outlineOf, type RuntimeProgram } from './program.js';
import { damagedModel, laterModel, Malformed, objectIn } from './refusals.js';
import { type ByteSource, type Header, readTensor } from './safetensors.js';
import { signatureIn } from './signature.js';
import { SKIPS } from './skips.js';
import { type ModelPlace, RUNTIME_FILES, type StoredModel, textBeside } from './stored-model.js';
import { readTokenizer } from './tokenizer-tables.js';

/** What `format` says in the metadata. */
export const FORMAT_NAME = 'sparsetorch-runtime';

/** The keys of a config that say how to serve, and nothing of the weights. */
export const SERVING_KEYS = [
  'id2label',
  'label2id',
  'problem_type',
  'max_seq_length',
  'doc_stride',
  'allows_no_answer',
  'sentence_transformers',
  'sbert_ce_default_activation_function',
  TASK_KEY,
  SENTENCE_KEY,
  PROCESSING_KEY,
  CERTAINTY.key,
];

function checkFeatures({ format_version: version, requires }: Header['metadata'], name: string): void {
  if (Number(version) > RUNTIME_FORMAT_VERSION) throw laterModel(name, `runtime format ${version}`);
  const { list } = objectIn(`{"list":${requires}}`, 'what it requires');
  if (version !== String(RUNTIME_FORMAT_VERSION) || !Array.isArray(list)) {
    throw new Malformed('its header is malformed');
  }
  const tasks = [...TEXT_TASKS, IMAGE_TASK].map((task) => `task:${task}`);
  const parts = Object.values(TOKENIZER_PARTS).flatMap((types) => types.map((type) => `tokenizer:${type}`));
  const known = [...ENGINE_FEATURES, ...parts, ...tasks, CASCADE.feature, SKIPS.feature, CERTAINTY.feature];
  const unknown = list.map(asText).filter((feature) => !known.includes(feature));
  if (unknown.length > 0) throw laterModel(name, listSome(unknown));
}

/** People edit a folder's config.json, as earlier formats let them. That still counts, unless it is another model's. */
async function configOfFolder(own: Config, place: ModelPlace): Promise<Config> {
  const text = await textBeside(place, 'config.json');
  if (text === undefined) return own;
  const subject = `config.json of ${place.name}`;
  let edited: Config;
  try {
    edited = objectIn(text, subject);
  } catch (error) {
    host.warn(`${messageOf(error)}, so it is ignored.`);
    return own;
  }
  const changed = Object.keys({ ...own, ...edited }).filter(
    (key) => JSON.stringify(own[key]) !== JSON.stringify(edited[key]),
  );
  if (changed.length === 0) return own;
  const isEdit = changed.every((key) => SERVING_KEYS.includes(key));
  const outcome = isEdit
    ? 'It is used, but that file alone would not have the change'
    : "It seems to be another model's, and is ignored";
  host.warn(
    `${subject} differs from ${RUNTIME_FILES.model} in ${printable(listSome(changed, 4))}. ${outcome}.`,
  );
  return isEdit ? edited : own;
}

async function tokenizerOf(stored: StoredTokenizer | undefined, name: string): Promise<TextTokenizer> {
  if (!stored) {
    throw new InputError(
      `${name} has no tokenizer. Export it again from a checkpoint that has one, or run it with Model.load.`,
    );
  }
  // Its code is loaded while the engine packs the weights.
  const { RuntimeTokenizer } = await import('../tokenizer/tokenizer.js');
  try {
    return new RuntimeTokenizer(stored);
  } catch (error) {
    if (error instanceof UnsupportedPart) throw laterModel(name, error.message);
    throw damagedModel(name, `its tokenizer is malformed (${messageOf(error)})`);
  }
}

function graphIn(
  text: string | undefined,
  subject: string,
): Pick<RuntimeProgram<unknown>, 'steps' | 'outputs'> {
  const { steps, outputs } = objectIn(text, subject);
  const areObjects = [steps, outputs].every((list) => Array.isArray(list) && list.every(isJsonObject));
  if (!areObjects) throw new Malformed(`${subject} is malformed`);
  return { steps, outputs } as unknown as RuntimeProgram<unknown>;
}

function firstTierOf(file: ByteSource, header: Header): FirstTier<unknown> | undefined {
  const { [CASCADE.programKey]: program, [CASCADE.ruleKey]: rule } = header.metadata;
  if (program === undefined) return undefined;
  return {
    ...graphIn(program, 'its first tier'),
    rule: ruleIn(objectIn(rule, 'its cascade')),
    strangeness: readTensor(file, header, CASCADE.tensor, 'U8'),
  };
}

/** Reads all but the weights. The engine checks the steps, and the checksum of the whole. */
export function readFormat3(place: ModelPlace, file: ByteSource, header: Header): StoredModel {
  const { name } = place;
  const { metadata } = header;
  checkFeatures(metadata, name);
  const graph = graphIn(metadata.program, 'its program');
  if (!metadata.checksum) throw new Malformed('it has no checksum');
  const signature = signatureIn(objectIn(metadata.signature, 'its signature'));
  const config = objectIn(metadata.config, 'its config');
  const tokenizer = readTokenizer(file, header);
  return {
    ...outlineOf({ signature, ...graph, firstTier: firstTierOf(file, header) }),
    name,
    bytes: file.from(0),
    checksum: metadata.checksum,
    config: () => (place.isFolder ? configOfFolder(config, place) : Promise.resolve(config)),
    tokenizer: () => tokenizerOf(tokenizer, name),
  };
}
