// Prunes a model of your own inside your own training loop. Run `npm run build` once, then
//   node examples/custom-loop.js
import { fileURLToPath } from 'node:url';
import { data, manualSeed, nn, noGrad, optim, pruning, ScheduledModifierManager } from 'sparsetorch';

class Net extends nn.Module {
  fc1 = new nn.Linear(784, 128);
  fc2 = new nn.Linear(128, 10);

  forward(images) {
    return this.fc2.forward(this.fc1.forward(images.flatten(1)).relu());
  }
}

const { train, validation } = data.loadIdxDatasets(
  fileURLToPath(new URL('../data/fashion-mnist', import.meta.url)),
);
const rows = (start, count) => Array.from({ length: count }, (_, index) => start + index);
const batches = rows(0, train.length / 50).map((index) => train.batch(rows(50 * index, 50)));

manualSeed(0);
const model = new Net();
const optimizer = new optim.SGD(model.parameters(), { lr: 0.1 });
const manager = ScheduledModifierManager.fromYaml(`
modifiers:
  - !EpochRangeModifier { end_epoch: 10 }
  - !GMPruningModifier { params: fc1, final_sparsity: 0.9, start_epoch: 1, end_epoch: 6, update_frequency: 0.5 }
`);
manager.modify(model, optimizer, { stepsPerEpoch: batches.length });

for (let epoch = 0; epoch < manager.maxEpochs; epoch++) {
  for (const { inputs, labels } of batches) {
    optimizer.zeroGrad();
    nn.functional.crossEntropy(model.forward(inputs), labels).backward();
    optimizer.step();
  }
}
manager.finalize(model);

const { inputs, labels } = validation.batch(rows(0, validation.length));
const right = noGrad(() => model.forward(inputs).argmax(1).eq(labels).sum().item());
console.log(
  `accuracy ${right / validation.length}, sparsity ${pruning.sparsityOf(model.fc1.weight).toFixed(2)}`,
);
