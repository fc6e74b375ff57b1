// node test/releases/record.js VERSION: stores what a release writes and offers, for later ones to be held to.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import * as st from 'sparsetorch';
import { compressJob, images, outputsOf, servedOutputs, trainerFor } from './models.js';
import { publicSurface } from './surface.js';
import { publicTypes } from './types.js';

const folder = fileURLToPath(new URL(process.argv[2], import.meta.url));
fs.mkdirSync(folder);
const root = fileURLToPath(new URL('../..', import.meta.url));
const stored = (name) => path.join(folder, name);
const recipeOf = (...lines) => `modifiers:\n${lines.map((line) => `- !${line}\n`).join('')}`;
const expected = {};
const note = (name, model) => (expected[name] = [...st.noGrad(() => outputsOf(model.eval(), name)).data()]);

st.manualSeed(0);
const model = new st.models.ConvNet({ numClasses: 2, inputShape: [1, 4, 4] });
const PRUNE = 'GMPruningModifier {params: __ALL_PRUNABLE__, final_sparsity: 0.5, end_epoch: 2}';
for (const [name, recipe] of Object.entries({
  dense: undefined,
  thinned: recipeOf(
    'StructuredPruningModifier {final_sparsity: 0.75, end_epoch: 1}',
    'LayerThinningModifier {}',
  ),
  pruned: recipeOf(PRUNE),
})) {
  if (recipe) st.ScheduledModifierManager.fromYaml(recipe).apply(model, { calibrationData: [images] });
  st.saveCheckpoint(model, path.join(folder, name), { recipe });
  note(name, model);
}

/** Notes what the stored file gives, as it is read back. */
const noteStored = (name) => note(name, st.models.fromPretrained(stored(name)));

await new st.ModuleExporter(model, folder).exportOnnx(images);
st.jit.trace(model.clone(), images).save(stored('model.pt'));
for (const [name, file] of Object.entries({ 'from-onnx': 'model.onnx', 'from-torchscript': 'model.pt' })) {
  st.saveCheckpoint(st.models.fromPretrained(stored(file)), stored(name));
  noteStored(file);
  noteStored(name);
}

const exported = path.join(root, 'test/fixtures/architectures/direct/exported.pt2');
st.saveCheckpoint(st.models.fromPretrained(exported), stored('from-pt2'));
noteStored('from-pt2');

const trainer = trainerFor(model, {
  recipe: recipeOf(PRUNE, 'QuantizationModifier {start_epoch: 1}'),
  epochs: 3,
  callbacks: {
    onStepEnd({ step }) {
      if (step !== 3) return;
      trainer.save(path.join(folder, 'mid-qat'));
      note('mid-qat', model.clone());
    },
  },
});
await trainer.train();
note('resumed', model);
await st.exportRuntime(model, images, { outputDir: stored('runtime'), int8: true });

const sizes = {
  vocab_size: 8,
  hidden_size: 16,
  intermediate_size: 16,
  num_hidden_layers: 1,
  num_attention_heads: 2,
};
const outputDir = path.join(folder, 'compressed');
await st.oneshot({
  model: new st.models.CausalLM({ model_type: 'llama', initializer_range: 0.2, ...sizes }),
  outputDir,
  recipe:
    'a_stage: {a_modifiers: {QuantizationModifier: {ignore: [lm_head], config_groups: {a: {targets: [Linear], weights: {num_bits: 4, strategy: group, group_size: 8}}}}}}',
});
noteStored('compressed');

function saveWithTokenizer(made, tokenizer, place) {
  st.saveCheckpoint(made, place);
  fs.cpSync(path.join(root, 'test/fixtures/text', tokenizer), place, { recursive: true });
}

const llama = stored('llama');
const wider = { ...sizes, vocab_size: 300, hidden_size: 32, intermediate_size: 32 };
const llamaConfig = { model_type: 'llama', initializer_range: 0.2, tie_word_embeddings: true, ...wider };
saveWithTokenizer(new st.models.CausalLM(llamaConfig), 'roberta', llama);
await st.oneshot({
  model: llama,
  outputDir: stored('ggml-blocks'),
  recipe: 'a_stage: {a_modifiers: {QuantizationModifier: {scheme: Q4_0, ignore: [lm_head]}}}',
});
fs.rmSync(llama, { recursive: true });
st.exportGguf(stored('ggml-blocks'), stored('model.gguf'));
noteStored('ggml-blocks');
noteStored('model.gguf');

const classifier = new st.models.TextModel({
  model_type: 'bert',
  architectures: ['BertForSequenceClassification'],
  max_position_embeddings: 16,
  initializer_range: 0.2,
  ...wider,
  vocab_size: 64,
});
saveWithTokenizer(classifier, 'bert', stored('classifier'));
const words = ['a', 'good', 'bad', 'film', 'the', 'very'];
const texts = words.flatMap((a) => words.flatMap((b) => words.map((c) => `${a} ${b} ${c}\n`)));
fs.writeFileSync(stored('texts.txt'), texts.join(''));
await st.compress({ ...compressJob(stored), outputDir: stored('searched'), time: 5 });

const rows = texts.slice(0, 90).map((text) => `${text.trim()},${text.includes('good') ? 'good' : 'other'}\n`);
fs.writeFileSync(stored('rows.csv'), `text,label\n${rows.join('')}`);
await st.learn({
  data: stored('rows.csv'),
  model: stored('classifier'),
  outputDir: stored('learnt'),
  time: 5,
  progress: false,
});

function serve(name) {
  const command = ['export', stored(name), '--format', 'runtime', '--output-dir', stored(`${name}-served`)];
  execFileSync(process.execPath, [path.join(root, 'bin/sparsetorch.js'), ...command]);
}

const skips = { skipped_tokens: { from: 2, ids: Array.from({ length: 28 }, (_, at) => 5 + 2 * at) } };
saveWithTokenizer(new st.models.TextModel({ ...classifier.config, ...skips }), 'bert', stored('skipping'));
serve('skipping');
const shared = {
  model_type: 'albert',
  architectures: ['AlbertForSequenceClassification'],
  embedding_size: 16,
  num_hidden_layers: 2,
};
saveWithTokenizer(new st.models.TextModel({ ...classifier.config, ...shared }), 'bert', stored('shared'));
serve('shared');

const numbered = texts.map((text) => text.replace(/\w+/g, (word) => `w${words.indexOf(word)}`));
fs.writeFileSync(stored('numbered.txt'), numbered.join(''));
await st.compress({
  ...compressJob(stored),
  model: path.join(root, 'test/fixtures/imported-encoders/bert-pooled.traced.onnx'),
  data: stored('numbered.txt'),
  outputDir: stored('imported-encoder'),
  time: 5,
});

// These say where they were written, which is of no use to anyone else, or repeat another sample's format.
for (const name of [
  ...[
    'searched/report.json',
    'searched/report.html',
    'learnt/learn.json',
    'learnt/learn.html',
    'rows.csv',
    'numbered.txt',
    'shared',
  ],
  ...['report.json', 'report.html', 'search.json', 'frontier', 'onnx'].map(
    (own) => `imported-encoder/${own}`,
  ),
]) {
  fs.rmSync(stored(name), { recursive: true, force: true });
}
const served = await servedOutputs(stored);
fs.writeFileSync(stored('served.json'), JSON.stringify(served));

fs.writeFileSync(path.join(folder, 'expected.json'), JSON.stringify(expected));
fs.writeFileSync(path.join(folder, 'surface.txt'), `${publicSurface(true).join('\n')}\n`);

fs.writeFileSync(path.join(folder, 'types.txt'), `${publicTypes(root, { isBrief: true }).join('\n')}\n`);
