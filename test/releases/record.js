// node test/releases/record.js VERSION: stores what a release writes and offers, for later ones to be held to.
import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import * as st from 'sparsetorch';
import { images, outputsOf, trainerFor } from './models.js';
import { publicSurface } from './surface.js';
import { publicTypes } from './types.js';

const folder = fileURLToPath(new URL(process.argv[2], import.meta.url));
fs.mkdirSync(folder);
const recipeOf = (...lines) => `modifiers:\n${lines.map((line) => `- !${line}\n`).join('')}`;
const expected = {};
const note = (name, model) => (expected[name] = [...st.noGrad(() => outputsOf(model.eval())).data()]);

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
note('compressed', st.models.fromPretrained(outputDir));

fs.writeFileSync(path.join(folder, 'expected.json'), JSON.stringify(expected));
fs.writeFileSync(path.join(folder, 'surface.txt'), `${publicSurface(true).join('\n')}\n`);

const root = fileURLToPath(new URL('../..', import.meta.url));
fs.writeFileSync(path.join(folder, 'types.txt'), `${publicTypes(root, { isBrief: true }).join('\n')}\n`);
