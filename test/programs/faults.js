// faults.js OUTPUT_DIR: trains, saving at every step, from wherever the last run there stopped.
import { data, manualSeed, nn, randint, randn, Trainer } from 'sparsetorch';

manualSeed(0);
const trainer = new Trainer({
  trainDataset: new data.TensorDataset(randn([64, 64]), randint(0, 4, [64])),
  model: new nn.Sequential(new nn.Linear(64, 256), new nn.Dropout(0.2), new nn.Linear(256, 4)),
  recipe: `modifiers:
    - !GMPruningModifier {params: __ALL_PRUNABLE__, final_sparsity: 0.8, end_epoch: 8, update_frequency: 0.5}
    - !QuantizationModifier {start_epoch: 4}`,
  epochs: 10,
  batchSize: 8,
  saveEvery: 1,
  outputDir: process.argv[2],
  callbacks: { onStepEnd: ({ step }) => console.error(step) },
});
console.log(JSON.stringify((await trainer.train({ resume: true })).finished));
