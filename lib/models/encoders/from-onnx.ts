// An encoder's ONNX file, with its tokenizer beside it, as a checkpoint.
import fs from 'node:fs';
import path from 'node:path';
import { InputError } from '../../common/errors.js';
import { range } from '../../common/numbers.js';
import { Checkpoint, FILES } from '../../formats/checkpoint.js';
import { importOnnx } from '../../interchange/onnx/import/import.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Config } from '../../runtime/format/config.js';
import { tensor, onesLike, zerosLike } from '../../tensor/create.js';
import { tensorsIn, untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { TextModel } from './text-model.js';

const VOCABULARIES = ['tokenizer.json', 'vocab.txt', 'vocab.json'];
const HEAD_WIDTHS = [64, 32, 26, 16, 128];
/** Of the largest state. */
const TOLERANCE = 1e-3;

/** The folder with the tokenizer of this ONNX file: its own, or the one above `onnx/`. */
export function folderOfOnnxEncoder(file: string): string | undefined {
  if (!file.endsWith('.onnx')) return undefined;
  const own = path.dirname(file);
  const folders = path.basename(path.resolve(own)) === 'onnx' ? [own, path.join(own, '..')] : [own];
  return folders.find((folder) => VOCABULARIES.some((name) => fs.existsSync(path.join(folder, name))));
}

/** Its weights tell all but the number of heads. The right config is the one that gives the file's own results. */
function configOfBert(file: string, { weights: { tensors } }: Checkpoint): Config | undefined {
  const shapeOf = (name: string): readonly number[] | undefined =>
    (tensors.get(name) ?? tensors.get(`bert.${name}`))?.shape;
  const [words, positions, types] = ['word', 'position', 'token_type'].map((table) =>
    shapeOf(`embeddings.${table}_embeddings.weight`),
  );
  const inner = shapeOf('encoder.layer.0.intermediate.dense.weight');
  if (!words || !positions || !types || !inner) return undefined;
  const sizes = {
    model_type: 'bert',
    vocab_size: words[0],
    hidden_size: words[1],
    intermediate_size: inner[0],
    max_position_embeddings: positions[0],
    type_vocab_size: types[0],
    num_hidden_layers: range(99).filter((at) => shapeOf(`encoder.layer.${at}.output.dense.weight`)).length,
  };
  const configs = HEAD_WIDTHS.filter((width) => words[1] % width === 0).map((width) => ({
    ...sizes,
    num_attention_heads: words[1] / width,
  }));
  return untracked(() => {
    const { model: program } = importOnnx(file);
    const ids = tensor([range(12).map((at) => (at * 997) % words[0])], { dtype: 'int64' });
    const inputs: Record<string, Tensor> = {
      input_ids: ids,
      attention_mask: onesLike(ids),
      token_type_ids: zerosLike(ids),
    };
    const names = abilitiesOf(program).inputNames?.([]) ?? [];
    if (!names.every((name) => name in inputs)) return undefined;
    const [wanted] = tensorsIn(program.forward(...names.map((name) => inputs[name])));
    return configs.find((config) => {
      const model = new TextModel(config).eval();
      for (const [name, values] of model.namedParameters()) {
        const stored = tensors.get(name) ?? tensors.get(name.replace(/^bert\./, ''));
        if (stored) values.copy_(stored.read());
      }
      const states = model.forward({ input_ids: ids }).last_hidden_state;
      return (
        String(states.shape) === String(wanted.shape) &&
        states.sub(wanted).abs().max().item() <= TOLERANCE * wanted.abs().max().item()
      );
    });
  });
}

/** Nothing for any other file, or for a folder. */
export function checkpointOfOnnxEncoder(file: string): Checkpoint | undefined {
  const folder = folderOfOnnxEncoder(file);
  if (folder === undefined) return undefined;
  const checkpoint = new Checkpoint(folder, file);
  if (fs.existsSync(path.join(folder, FILES.config))) return checkpoint;
  checkpoint.inferredConfig = configOfBert(file, checkpoint);
  if (checkpoint.inferredConfig) return checkpoint;
  throw new InputError(
    `${file} is no plain BERT in float, so it needs its ${FILES.config} beside its tokenizer.`,
  );
}
