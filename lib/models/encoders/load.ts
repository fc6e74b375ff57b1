import { listSome, warn } from '../../common/errors.js';
import type { Checkpoint } from '../../formats/checkpoint.js';
import { readTokenizerFiles } from '../../formats/tokenizer-files.js';
import { areNames, permutationOf, reorderOutputs } from '../../nn/class-names.js';
import type { Linear } from '../../nn/linear.js';
import { splitName } from '../../nn/names.js';
import { type Provenance, provenanceOf } from '../../nn/provenance.js';
import { type Config, labelsOf } from '../../runtime/format/config.js';
import { CERTAINTY } from '../../runtime/tasks/certainty.js';
import {
  areSameHead,
  servedTaskOf,
  TASK_KEY,
  taskConfig,
  taskOf,
  type TextTask,
} from '../../runtime/tasks/registry.js';
import { SENTENCE_KEY } from '../../runtime/tasks/sentence-settings.js';
import { TASKS } from '../../tasks/registry.js';
import { familyOf, maxTokensOf } from '../registry.js';
import { FIRST_TIER } from './first-tier.js';
import {
  asEmbedder,
  asReranker,
  checkScoresAlone,
  hasModuleList,
  moduleSettingsIn,
} from './sentence-folder.js';
import { TextModel } from './text-model.js';

/** Buffers that follow from the config, and quantizers that are rebuilt. */
const DERIVED = /_ids$|\.inv_freq$|fake_quant/;

/** The names of the tensors that a loaded model did not find in its checkpoint. */
const freshNames = new WeakMap<TextModel, string[]>();

/** True if loading left some of the model's head untrained. */
export function hasFreshHead(model: TextModel): boolean {
  return (freshNames.get(model)?.length ?? 0) > 0;
}

const LAST_LAYER = /^(classifier|score)\.(out_proj\.)?(weight|bias)$/;

/** A classifier's last layer, if loading left it untrained. */
export function freshLastLayerOf(model: TextModel): Linear | undefined {
  const name = freshNames.get(model)?.find((own) => LAST_LAYER.test(own));
  return name === undefined ? undefined : (model.getSubmodule(splitName(name)[0]) as Linear);
}

/** True if the checkpoint holds a classifier's last layer for this task. */
export function hasHeadFor({ config, weights }: Checkpoint, task: TextTask): boolean {
  const names = [...weights.tensors.keys()];
  return (
    areSameHead(taskOf(config) ?? task, task) &&
    names.some((name) => /(^|module\.)(classifier|score)\./.test(name))
  );
}

/** Why the checkpoint's last layer does not suit the model, if it does not. */
function whyReplaced(checkpoint: Checkpoint, model: TextModel, newHead: boolean): string | undefined {
  const savedTask = taskOf(checkpoint.config) ?? model.taskName;
  const savedLabels = labelsOf(checkpoint.config);
  if (
    !model.taskName ||
    !savedTask ||
    !TASKS[model.taskName].head.hasLabels ||
    !hasHeadFor(checkpoint, savedTask)
  ) {
    return undefined;
  }
  if (newHead) return 'a new one was asked for';
  if (!areSameHead(savedTask, model.taskName)) return `it is for ${savedTask}, not for ${model.taskName}`;
  if (savedLabels.length === model.labels.length) return undefined;
  const describe = (labels: string[]): string => `${labels.length} (${listSome(labels)})`;
  return `its number of classes is ${describe(savedLabels)}, and ${describe(model.labels)} are needed`;
}

/** The task that a checkpoint serves when none is named. One with no head gives embeddings. */
export function ownTaskOf({ config, weights, root }: Checkpoint): TextTask {
  const settings = moduleSettingsIn(root);
  if (settings.model_type === 'CrossEncoder') checkScoresAlone(root);
  const task = servedTaskOf(config, settings);
  // Embedders often keep the class name of the model that they were trained from.
  const hasWordHead = [...weights.tensors.keys()].some((name) =>
    /lm_head|predictions|vocab_|^decoder\./.test(name),
  );
  const isEmbedder = task === 'masked-language-modeling' && !hasWordHead && hasModuleList(root);
  return task === undefined || isEmbedder ? 'feature-extraction' : task;
}

/** The config and the companion files of a checkpoint that is to do `task`. */
function provenanceFor(
  checkpoint: Checkpoint,
  task: TextTask | undefined,
): Required<Pick<Provenance, 'config' | 'files'>> {
  const { [TASK_KEY]: _task, [SENTENCE_KEY]: _settings, ...plain } = checkpoint.config;
  const files = readTokenizerFiles(checkpoint.folder, plain);
  if (!task) return { config: plain, files };
  const config = { ...plain, ...taskConfig(task) };
  if (task === 'text-ranking') return asReranker(checkpoint, config, files, maxTokensOf(plain));
  if (task !== 'feature-extraction') return { config, files };
  return asEmbedder(checkpoint, config, files, {
    pooling: familyOf(plain, 'encoder').pooling ?? 'mean',
    maxTokens: maxTokensOf(plain),
  });
}

/** The config that `loadTextModel` would give the model. */
export function configFor(checkpoint: Checkpoint, task: TextTask): Config {
  return provenanceFor(checkpoint, task).config;
}

/** Loads the encoder, and the head too if it is for the same task and number of labels. Its classes keep their names. */
export function loadTextModel(
  checkpoint: Checkpoint,
  wanted: TextTask | undefined,
  changes: Config,
  { newHead = false, expectsFreshHead = false } = {},
): TextModel {
  const saved = checkpoint.config;
  const task = wanted ?? (TASK_KEY in saved ? taskOf(saved) : undefined);
  const provenance = provenanceFor(checkpoint, task);
  const config: Config = { ...provenance.config, ...changes };
  if (changes.id2label) delete config.num_labels;
  // It is true only of the weights that it was measured on.
  if (changes.id2label) delete config[CERTAINTY.key];
  if (
    FIRST_TIER.key in config &&
    (Object.keys(changes).length > 0 || !areSameHead(taskOf(saved), taskOf(config)))
  ) {
    warn(
      `${checkpoint.location} is a cascade, and only its larger model is used. Compress the result for a new one.`,
    );
    delete config[FIRST_TIER.key];
  }
  // Whatever the file's type, the model holds float32.
  for (const key of ['dtype', 'torch_dtype']) if (key in config) config[key] = 'float32';
  const model = new TextModel(config);
  const replacement = whyReplaced(checkpoint, model, newHead);

  const own = new Map(model.namedState());
  const isEncoder = (name: string): boolean =>
    name.startsWith(`${model.encoderName}.`) && !name.includes('.pooler.');
  const { unusedTensors, otherNames = {} } = familyOf(config, 'encoder');
  // A file of the encoder alone has no name for it.
  const parts = [
    'pooler',
    ...model
      .getSubmodule(model.encoderName)
      .namedChildren()
      .map(([name]) => name),
  ];
  const ownName = (name: string): string =>
    (Object.hasOwn(otherNames, name) ? otherNames[name] : undefined) ??
    (!own.has(name) && parts.includes(name.split('.')[0]) ? `${model.encoderName}.${name}` : name)
      .replace(/\.gamma$/, '.weight')
      .replace(/\.beta$/, '.bias');
  const found = new Set(
    [...checkpoint.weights.tensors.keys()].map((name) =>
      own.get(
        ownName(name.replace(/(^|(?<=\.))module\./g, '').replace(/\.(weight_packed|compressed)$/, '.weight')),
      ),
    ),
  );
  const isReplaced = (name: string): boolean => replacement !== undefined && LAST_LAYER.test(name);
  const fresh = [...own]
    .filter(([name, tensor]) => !isEncoder(name) && (!found.has(tensor) || isReplaced(name)))
    .map(([name]) => name);

  checkpoint.loadInto(model, {
    rename: (name) =>
      own.has(ownName(name)) ||
      (isEncoder(ownName(name)) && !DERIVED.test(name) && !unusedTensors?.test(ownName(name)))
        ? ownName(name)
        : undefined,
    isFresh: (name) => fresh.includes(name),
    // Scales suit the task that they were found on.
    keepsQuantization: fresh.length === 0 && areSameHead(taskOf(saved), model.taskName),
  });
  if (replacement && !expectsFreshHead) {
    warn(`the head of ${checkpoint.location} was replaced by an untrained one: ${replacement}.`);
  }
  const absent = new Set(fresh.filter((name) => !isReplaced(name)).map((name) => splitName(name)[0]));
  if (absent.size > 0 && !expectsFreshHead) {
    warn(`${checkpoint.location} has no weights for ${listSome([...absent])}; they start untrained.`);
  }
  const lastLayer = [...own.keys()].find((name) => LAST_LAYER.test(name) && !fresh.includes(name));
  const order = areNames(labelsOf(saved)) ? permutationOf(labelsOf(saved), model.labels) : undefined;
  if (lastLayer && order) reorderOutputs(model.getSubmodule(splitName(lastLayer)[0]), order);
  freshNames.set(model, fresh);
  Object.assign(provenanceOf(model).files, provenance.files);
  return model;
}
