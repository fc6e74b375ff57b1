// Prints the seconds that a fixed number of fine-tuning steps take, once a line on its input says to start.
import { once } from 'node:events';
import { models, optim, randint, tidy } from 'sparsetorch';

const STEPS = 40;

const sizes = { hidden_size: 384, num_hidden_layers: 6, intermediate_size: 1536 };
const model = new models.TextModel({
  model_type: 'bert',
  architectures: ['BertForSequenceClassification'],
  ...sizes,
});
const optimizer = new optim.AdamW(model.parameters(), { lr: 1e-5 });
const inputs = { input_ids: randint(0, 30_000, [16, 32]), labels: randint(0, 2, [16]) };

function step(): void {
  tidy(() => {
    optimizer.zeroGrad();
    model.forward(inputs).loss?.backward();
    optimizer.step();
  });
}

step();
console.log('ready');
await once(process.stdin, 'data');
const start = performance.now();
for (let count = 0; count < STEPS; count++) step();
console.log((performance.now() - start) / 1000);
