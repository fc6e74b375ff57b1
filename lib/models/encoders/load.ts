import { listSome, warn } from '../../common/errors.js';
import type { Checkpoint } from '../../formats/checkpoint.js';
import { readTokenizerFiles } from '../../formats/tokenizer-files.js';
import { areNames, labelsOf, permutationOf, reorderOutputs } from '../../nn/class-names.js';
import { type Config, heritageOf } from '../../nn/heritage.js';
import { splitName } from '../../nn/names.js';
import { taskOf, TASKS, type TextTask } from '../../tasks/registry.js';
import { TextModel } from './text-model.js';

const ENCODER_PART = /^(embeddings|encoder|transformer|pooler)\./;

/** The names of the tensors that a loaded model did not find in its checkpoint. */
const freshNames = new WeakMap<TextModel, string[]>();

/** True if loading left some of the model's head untrained. */
export function hasFreshHead(model: TextModel): boolean {
  return (freshNames.get(model)?.length ?? 0) > 0;
}

const LAST_LAYER = /^classifier\.(out_proj\.)?(weight|bias)$/;

/** True if the checkpoint holds a classifier's last layer for this task. */
export function hasHeadFor({ config, weights }: Checkpoint, task: TextTask): boolean {
  const names = [...weights.tensors.keys()];
  return (taskOf(config) ?? task) === task && names.some((name) => /(^|module\.)classifier\./.test(name));
}

/** Why the checkpoint's last layer does not suit the model, if it does not. */
function whyReplaced(checkpoint: Checkpoint, model: TextModel, newHead: boolean): string | undefined {
  const savedTask = taskOf(checkpoint.config) ?? model.task;
  const savedLabels = labelsOf(checkpoint.config);
  if (!model.task || !savedTask || !TASKS[model.task].head.hasLabels || !hasHeadFor(checkpoint, savedTask)) {
    return undefined;
  }
  if (newHead) return 'a new one was asked for';
  if (savedTask !== model.task) return `it is for ${savedTask}, not for ${model.task}`;
  if (savedLabels.length === model.labels.length) return undefined;
  const describe = (labels: string[]): string => `${labels.length} (${listSome(labels)})`;
  return `its number of classes is ${describe(savedLabels)}, and ${describe(model.labels)} are needed`;
}

/** Loads the encoder, and the head too if it is for the same task and number of labels. Its classes keep their names. */
export function loadTextModel(
  checkpoint: Checkpoint,
  task: TextTask | undefined,
  changes: Config,
  { newHead = false } = {},
): TextModel {
  const saved = checkpoint.config;
  const config: Config = {
    ...saved,
    ...(task ? { architectures: [TASKS[task].head.classSuffix] } : {}),
    ...changes,
  };
  if (changes.id2label) delete config.num_labels;
  // Whatever the file's type, the model holds float32.
  for (const key of ['dtype', 'torch_dtype']) if (key in config) config[key] = 'float32';
  const model = new TextModel(config);
  const replacement = whyReplaced(checkpoint, model, newHead);

  const own = new Map(model.namedState());
  const isEncoder = (name: string): boolean =>
    name.startsWith(`${model.family}.`) && !name.includes('.pooler.');
  const ownName = (name: string): string =>
    (ENCODER_PART.test(name) ? `${model.family}.${name}` : name)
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
      (isEncoder(ownName(name)) && !name.endsWith('_ids') && !name.includes('fake_quant'))
        ? ownName(name)
        : undefined,
    isFresh: (name) => fresh.includes(name),
    // Scales suit the task that they were found on.
    keepsQuantization: fresh.length === 0 && taskOf(saved) === model.task,
  });
  if (replacement) {
    warn(`the head of ${checkpoint.location} was replaced by an untrained one: ${replacement}.`);
  }
  const absent = new Set(fresh.filter((name) => !isReplaced(name)).map((name) => splitName(name)[0]));
  if (absent.size > 0) {
    warn(`${checkpoint.location} has no weights for ${listSome([...absent])}; they start untrained.`);
  }
  const lastLayer = [...own.keys()].find((name) => LAST_LAYER.test(name) && !fresh.includes(name));
  const order = areNames(labelsOf(saved)) ? permutationOf(labelsOf(saved), model.labels) : undefined;
  if (lastLayer && order) reorderOutputs(model.getSubmodule(splitName(lastLayer)[0]), order);
  freshNames.set(model, fresh);
  Object.assign(heritageOf(model).files, readTokenizerFiles(checkpoint.folder, checkpoint.config));
  return model;
}
