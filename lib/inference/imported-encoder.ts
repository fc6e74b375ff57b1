// An encoder's ONNX, torch.export or TorchScript file, with its tokenizer beside it, as a checkpoint.
import fs from 'node:fs';
import path from 'node:path';
import { InputError, listSome, printable } from '../common/errors.js';
import { readJsonObject } from '../common/files.js';
import { range } from '../common/numbers.js';
import { definedOnly, present } from '../common/objects.js';
import { NoRuntimeStepError } from '../compiler/refusal.js';
import { withMapsFused } from '../compiler/text/draft.js';
import { Drafter } from '../compiler/text/drafter.js';
import { type RebuiltEncoder, rebuiltEncoder } from '../compiler/text/structure.js';
import { captureText } from '../compiler/text/text-program.js';
import { Trace } from '../compiler/text/trace.js';
import { Checkpoint, FILES } from '../formats/checkpoint.js';
import { findLoneOnnx } from '../formats/weights.js';
import { type Graph, outputsOf } from '../graph/graph.js';
import { importedModelType } from '../models/encoders/imported.js';
import { hasModuleList } from '../models/encoders/sentence-folder.js';
import { TextModel } from '../models/encoders/text-model.js';
import { programFormatOf } from '../models/programs.js';
import { canEncode, familyOf } from '../models/registry.js';
import { abilitiesOf } from '../nn/abilities.js';
import type { Module } from '../nn/module.js';
import { type Config, numberIn } from '../runtime/format/config.js';
import { taskConfig, type TextTask } from '../runtime/tasks/registry.js';
import { SENTENCE_KEY } from '../runtime/tasks/sentence-settings.js';
import { onesLike, tensor, zerosLike } from '../tensor/create.js';
import { discarding, tensorsIn, untracked } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';

const VOCABULARIES = ['tokenizer.json', 'vocab.txt', 'vocab.json'];
const INPUTS = ['input_ids', 'attention_mask', 'token_type_ids'];
/** For a model whose files name no limit. */
const USUAL_MAX_TOKENS = 512;
/** Long enough for windows and far distances to show. */
const CHECKED_TOKENS = 200;
/** Of the largest result. */
const TOLERANCE = 1e-3;

type Forward = (ids: Tensor, mask: Tensor, types: Tensor) => unknown;

/** The folder with the tokenizer of this model's file: its own, or the one above `onnx/`. */
export function folderOfImportedEncoder(file: string): string | undefined {
  const own = path.dirname(file);
  const folders = path.basename(path.resolve(own)) === 'onnx' ? [own, path.join(own, '..')] : [own];
  const folder = folders.find((place) => VOCABULARIES.some((name) => fs.existsSync(path.join(place, name))));
  return folder !== undefined && programFormatOf(file) ? folder : undefined;
}

/** Inputs go by their names; a trace that has none takes them in transformers' order. */
function forwardOf(program: Module): Forward {
  const { inputNames, parameterNames } = abilitiesOf(program);
  const names = inputNames?.([]) ?? parameterNames ?? INPUTS.slice(0, 2);
  const places = names.every((name) => INPUTS.includes(name))
    ? names.map((name) => INPUTS.indexOf(name))
    : range(names.length);
  if (
    names.length > INPUTS.length ||
    (names.includes(INPUTS[0]) && !names.every((name) => INPUTS.includes(name)))
  ) {
    throw new NoRuntimeStepError(
      `it takes ${printable(listSome([...names]))}, where an encoder takes ${INPUTS.join(', ')}`,
    );
  }
  return (...inputs) => program.forward(...places.map((place) => inputs[place]));
}

/** What a model with this head is for. One that pools and has no Linear after it embeds, as does one with no head. */
function headConfig({ structure: { head }, weights }: RebuiltEncoder): Config {
  const last = head.at(-1);
  const isClassifier = typeof last === 'object' && last.kind === 'linear';
  const pooling = head.find((step) => typeof step === 'string' && /first|last|mean|max/.test(step));
  if (isClassifier) {
    const task: TextTask = pooling ? 'text-classification' : 'token-classification';
    return { ...taskConfig(task), num_labels: last.outputs };
  }
  if (!pooling) return {};
  const normalizes = head.length === 2 && weights['classifier.weight']?.std().item() === 0;
  if (head.length > 1 && !normalizes) {
    throw new NoRuntimeStepError('it has layers after its pooling, and no modules.json that describes them');
  }
  return { [SENTENCE_KEY]: { poolings: [pooling], stages: normalizes ? [{ type: 'normalize' }] : [] } };
}

function configOf(rebuilt: RebuiltEncoder, stated: Config, limit: number): Config {
  const { structure, normsFirst, headWidth, weights } = rebuilt;
  const [words, embeddingWidth] = weights['model.words.weight'].shape;
  const [width, attentionWidth] = weights['model.blocks.0.attended.weight'].shape;
  const { 'model.positions.weight': positions, 'model.types.weight': types } = weights as Partial<
    typeof weights
  >;
  const places = positions ? positions.size(0) - (structure.positions_after ?? -1) - 1 : limit;
  const { id2label, label2id, problem_type } = stated;
  return {
    model_type: importedModelType(normsFirst),
    vocab_size: words,
    type_vocab_size: types?.size(0) ?? 0,
    embedding_size: embeddingWidth,
    hidden_size: width,
    head_dim: headWidth,
    num_attention_heads: attentionWidth / headWidth,
    intermediate_size: weights['model.blocks.0.expand.weight'].size(0),
    num_hidden_layers: structure.blocks.length,
    max_position_embeddings: places,
    hidden_dropout_prob: 0,
    attention_probs_dropout_prob: 0,
    structure,
    ...definedOnly({ id2label, label2id, problem_type }),
    ...headConfig(rebuilt),
  };
}

/** The file's own results decide whether it was understood. */
function checkAgainst(
  forward: Forward,
  output: number,
  config: Config,
  weights: Record<string, Tensor>,
): void {
  const model = new TextModel(
    SENTENCE_KEY in config ? { ...config, ...taskConfig('feature-extraction') } : config,
  ).eval();
  for (const [name, values] of model.namedParameters()) values.copy_(present(weights[name]));
  const length = Math.min(CHECKED_TOKENS, present(numberIn(config, 'max_position_embeddings')));
  const words = present(numberIn(config, 'vocab_size'));
  const ids = tensor([range(length).map((at) => 3 + ((at * 997) % (words - 3)))], { dtype: 'int64' });
  const inputs = [ids, onesLike(ids), zerosLike(ids)] as const;
  const wanted = tensorsIn(forward(...inputs))[output].flatten();
  const actual = model.forwardWhole(...inputs).flatten();
  const isSame =
    actual.numel() === wanted.numel() &&
    actual.sub(wanted).abs().max().item() <= TOLERANCE * wanted.abs().max().item();
  if (!isSame) throw new NoRuntimeStepError('blocks of the usual kind do not give its results');
}

/** A file that fails on a short text has other inputs, or a length built in. */
function capturedFor(program: Module, forward: Forward): Graph {
  try {
    return captureText(program, forward);
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    throw new NoRuntimeStepError(
      `it does not run on a text of any length (${error.message.split('\n')[0].replace(/\.$/, '')})`,
    );
  }
}

function rebuiltCheckpoint(file: string, folder: string, stated: Config): Checkpoint {
  const { model: program } = present(programFormatOf(file)).open(file);
  const forward = forwardOf(program.eval());
  const graph = capturedFor(program, forward);
  const names = abilitiesOf(program).outputNames ?? outputsOf(graph).map(([keys]) => keys.join('.'));
  // modules.json says what follows the states, and says it in full.
  const output = hasModuleList(folder) ? 0 : Math.max(0, names.indexOf('sentence_embedding'));
  const limit = numberIn(stated, 'max_position_embeddings') ?? USUAL_MAX_TOKENS;
  const rebuilt = untracked(() => {
    const drafter = new Drafter(new Trace(graph), limit);
    const last = withMapsFused(drafter.draftOfResult(outputsOf(graph)[output][1]));
    return rebuiltEncoder(last, drafter.positionsAfter);
  });
  const config = configOf(rebuilt, stated, limit);
  discarding(() => checkAgainst(forward, output, config, rebuilt.weights));
  const tensors = Object.entries(rebuilt.weights).map(([name, values]) => {
    const kept = values.contiguous().keep();
    return [name, { dtype: kept.dtype, shape: kept.shape, read: () => kept.clone() }] as const;
  });
  return new Checkpoint(folder, { config, weights: { tensors: new Map(tensors) } });
}

/** An ONNX file of a known family, which still has the names of that family's layers. */
function namedCheckpoint(file: string, folder: string, stated: Config): Checkpoint | undefined {
  if (!file.endsWith('.onnx') || !canEncode(stated)) return undefined;
  const checkpoint = new Checkpoint(folder, file);
  const { contract } = familyOf(stated, 'encoder').blockLayers;
  const isNamed = [...checkpoint.weights.tensors.keys()].some((name) => name.endsWith(`.${contract}.weight`));
  return isNamed ? checkpoint : undefined;
}

/** For a model's file, or a folder that has ONNX alone. Nothing for any other, or if there is no tokenizer. */
export function checkpointOfImportedEncoder(location: string): Checkpoint | undefined {
  const file = findLoneOnnx(location) ?? location;
  const folder = folderOfImportedEncoder(file);
  if (folder === undefined) return undefined;
  const configFile = path.join(folder, FILES.config);
  const stated = fs.existsSync(configFile) ? readJsonObject(configFile, 'model config') : {};
  try {
    return namedCheckpoint(file, folder, stated) ?? rebuiltCheckpoint(file, folder, stated);
  } catch (error) {
    if (!(error instanceof NoRuntimeStepError)) throw error;
    throw new InputError(
      `${file} cannot be taken as a text encoder: ${error.reason}. Give the checkpoint that it came from, or export it in float with an open number of tokens.`,
    );
  }
}
