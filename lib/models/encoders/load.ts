import { listSome, warn } from '../../common/errors.js';
import type { Checkpoint } from '../../formats/checkpoint.js';
import { readTokenizerFiles } from '../../formats/tokenizer-files.js';
import { type Config, heritageOf } from '../../nn/heritage.js';
import { splitName } from '../../nn/names.js';
import { labelsOf } from '../../tasks/labels.js';
import { taskOf, TASKS, type TextTask } from '../../tasks/registry.js';
import { TextModel } from './text-model.js';

const ENCODER_PART = /^(embeddings|encoder|transformer|pooler)\./;

/** The names of the tensors that a loaded model did not find in its checkpoint. */
const freshNames = new WeakMap<TextModel, string[]>();

/** True if loading left some of the model's head untrained. */
export function hasFreshHead(model: TextModel): boolean {
  return (freshNames.get(model)?.length ?? 0) > 0;
}

/** Loads the encoder, and the head too if it is for the same task and number of labels. */
export function loadTextModel(
  checkpoint: Checkpoint,
  task: TextTask | undefined,
  changes: Config,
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
  const isClassifier = model.task !== undefined && TASKS[model.task].head.hasLabels === true;
  const isOtherHead =
    isClassifier &&
    ((taskOf(saved) ?? model.task) !== model.task || labelsOf(saved).length !== model.labels.length);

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
  const isReplaced = (name: string): boolean =>
    isOtherHead && /^classifier\.(out_proj\.)?(weight|bias)$/.test(name);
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
  if (fresh.length > 0) {
    warn(
      `${checkpoint.location} has no weights for ${listSome([...new Set(fresh.map((name) => splitName(name)[0]))])}; they start untrained.`,
    );
  }
  freshNames.set(model, fresh);
  Object.assign(heritageOf(model).files, readTokenizerFiles(checkpoint.folder));
  return model;
}
