// What compress makes of a hub model and of a bare ONNX file, in other tools. The models come from the hub's cache.
// PEER_SENTENCES_PYTHON must have sentence-transformers[onnx].
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { compress, models, Pipeline } from 'sparsetorch';
import { expect, test } from 'vitest';
import { plain } from '../compress/texts.js';
import { root, scratch } from '../helpers.js';

const MINILM = 'sentence-transformers/all-MiniLM-L6-v2';
const TEXTS = ['a good film', 'ann lives in paris and bob lives in rome'];
const python = process.env.PEER_SENTENCES_PYTHON;
const ENCODE = `import json, sys
from sentence_transformers import SentenceTransformer
print(json.dumps(SentenceTransformer(sys.argv[1], backend='onnx').encode(sys.argv[2:], normalize_embeddings=True).tolist()))`;

// It brings an ONNX Runtime of its own, which cannot share a process with ours.
const EMBED = `import { pipeline } from '@huggingface/transformers';
const [folder, dtype, ...texts] = process.argv.slice(1);
const embed = await pipeline('feature-extraction', folder, { dtype, local_files_only: true });
console.log(JSON.stringify((await embed(texts, { pooling: 'mean', normalize: true })).tolist()));`;

const printedBy = (command, ...args) =>
  JSON.parse(
    execFileSync(command, [...args, ...TEXTS], { cwd: root, encoding: 'utf8' })
      .trim()
      .split('\n')
      .at(-1),
  );

async function bareOnnx() {
  const [source, folder] = [await models.download('Xenova/all-MiniLM-L6-v2'), scratch()];
  for (const name of ['onnx/model.onnx', 'tokenizer.json'])
    fs.copyFileSync(path.join(source, name), path.join(folder, path.basename(name)));
  return path.join(folder, 'model.onnx');
}

test.skipIf(!python).each([
  ['a hub model', () => MINILM],
  ['a bare ONNX file', bareOnnx],
])('the result of %s runs in transformers.js and sentence-transformers', async (_, modelOf) => {
  const outputDir = scratch();
  await compress({ model: await modelOf(), data: plain(), keep: 0.98, time: 25, outputDir, progress: false });
  const own = await Pipeline.create({ modelPath: outputDir });
  const wanted = await own.predict(TEXTS, { normalize: true }).finally(() => own.close());
  const found = [
    printedBy(python, '-c', ENCODE, outputDir),
    ...['fp32', 'q8'].map((dtype) =>
      printedBy(process.execPath, '--input-type=module', '-e', EMBED, outputDir, dtype),
    ),
  ];
  const cosines = found.flatMap((vectors) =>
    vectors.map((vector, row) => vector.reduce((sum, value, at) => sum + value * wanted[row][at], 0)),
  );
  expect(Math.min(...cosines)).toBeGreaterThan(0.97);
});
