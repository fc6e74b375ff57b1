// SparseZoo closed in 2025, so a `zoo:` stub names something on this machine or shipped with us.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { InputError } from '../common/errors.js';
import { packageRoot } from '../common/files.js';

const TEXT_STUBS = {
  sst2: 'sentiment_analysis',
  mnli: 'text_classification',
  qqp: 'text_classification',
  conll2003: 'token_classification',
  squad: 'question_answering',
};

/** By a stub's path, with the file in recipes/ and the `recipe_type`s that mean it. */
const SHIPPED: { stub: RegExp; file: string; types: RegExp }[] = [
  {
    stub: /^cv\/classification\/resnet_v1-50\/pytorch\/sparseml\/imagenet\/pruned95_quant-none$/,
    file: 'transfer/image-classification.yaml',
    types: /^transfer([-_]classification|[-_]learn)?$/,
  },
  ...Object.entries(TEXT_STUBS).flatMap(([data, task]) => {
    const stub = (models: string, variant: string): RegExp =>
      new RegExp(`^nlp/${task}/(${models})-base/pytorch/huggingface/${data}/${variant}$`);
    return [
      {
        stub: stub('obert', 'pruned90_quant-none'),
        file: `transfer/${data}.yaml`,
        types: /^(|original|transfer.*)$/,
      },
      {
        stub: stub('obert|bert', 'base-none'),
        file: `dense/${data}.yaml`,
        types: /^(|original|transfer.*)$/,
      },
    ];
  }),
];

/** True for `zoo:PATH`. */
export function isZooStub(source: string): boolean {
  return /^zoo:\S+$/.test(source);
}

function parse(stub: string): { name: string; type: string | undefined; folder: string } {
  const [name, query] = stub.slice('zoo:'.length).split('?');
  if (path.isAbsolute(name) || name.split(/[\\/]/).includes('..')) {
    throw new InputError(`The stub '${stub}' points outside the models folder.`);
  }
  const root = process.env.SPARSEZOO_MODELS_PATH || path.join(os.homedir(), '.cache', 'sparsezoo');
  const options = new URLSearchParams(query);
  const type = options.get('recipe_type') ?? options.get('recipe') ?? undefined;
  if (type !== undefined && !/^[\w-]+$/.test(type)) {
    throw new InputError(`The stub '${stub}' has no valid recipe_type.`);
  }
  return { name, type, folder: path.join(root, name) };
}

function firstPresent(folder: string, names: string[]): string | undefined {
  return names.map((name) => path.join(folder, name)).find((file) => fs.existsSync(file));
}

function notFound(stub: string, what: string, folder: string): InputError {
  return new InputError(
    `Found no ${what} for '${stub}'. SparseZoo closed in 2025, so nothing can be downloaded. Pass the ${what}'s own path ` +
      `instead, or put it in ${folder} (SPARSEZOO_MODELS_PATH sets the start of that path).`,
  );
}

/** The file of a stub's recipe: in the models folder, or else among those that ship with us. */
export function findZooRecipe(stub: string): string {
  const { name, type, folder } = parse(stub);
  const stems =
    type === undefined || type === 'original'
      ? ['recipe', 'recipe_original']
      : [`recipe_${type}`, `recipe-${type}`, type];
  const local = firstPresent(
    folder,
    stems.flatMap((stem) =>
      ['', 'recipe'].flatMap((inner) => ['.yaml', '.md'].map((ending) => path.join(inner, stem + ending))),
    ),
  );
  if (local) return local;
  const shipped = SHIPPED.find((entry) => entry.stub.test(name) && entry.types.test(type ?? ''));
  const file = shipped && path.join(packageRoot, 'recipes', shipped.file);
  if (!file || !fs.existsSync(file)) throw notFound(stub, 'recipe', folder);
  return file;
}

/** The path of a stub's model in the models folder. */
export function findZooModel(stub: string): string {
  const { folder } = parse(stub);
  const config = firstPresent(folder, ['training/config.json', 'config.json']);
  const found = config
    ? path.dirname(config)
    : firstPresent(folder, ['training/model.pth', 'model.pth', 'model.pt', 'model.safetensors']);
  if (!found) throw notFound(stub, 'model', folder);
  return found;
}
