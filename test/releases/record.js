// node test/releases/record.js VERSION: stores what a release writes and offers, for later ones to be held to.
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
// The report says where it was written, which is of no use to anyone else.
for (const name of ['report.json', 'report.html']) fs.rmSync(path.join(stored('searched'), name));
const served = await servedOutputs(stored);
fs.writeFileSync(stored('served.json'), JSON.stringify(served));

fs.writeFileSync(path.join(folder, 'expected.json'), JSON.stringify(expected));
fs.writeFileSync(path.join(folder, 'surface.txt'), `${publicSurface(true).join('\n')}\n`);

fs.writeFileSync(path.join(folder, 'types.txt'), `${publicTypes(root, { isBrief: true }).join('\n')}\n`);
