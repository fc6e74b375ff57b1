// ranks.js BATCH_SIZE MODE [OUTPUT_DIR]: trains a small network as the environment's rank, and prints how it ended.
import { data, distributed, manualSeed, nn, optim, randint, randn, Trainer } from 'sparsetorch';

const [batchSize, mode, outputDir] = process.argv.slice(2);
const { rank } = distributed.join();
manualSeed(0);
// Two full batches of 32, and one example that only one rank gets.
const dataset = new data.TensorDataset(randn([65, 8]), randint(0, 4, [65]));
// The ranks begin with different weights, and must take rank 0's.
manualSeed(rank);
const isPlain = mode !== 'stateful';
const extras = isPlain ? [] : [new nn.LayerNorm(40), new nn.Dropout(0.2)];
const model = new nn.Sequential(new nn.Linear(8, 40), ...extras, new nn.Tanh(), new nn.Linear(40, 4));
const recipe = `modifiers:
  - !GMPruningModifier {params: __ALL_PRUNABLE__, init_sparsity: 0.1, final_sparsity: 0.7, end_epoch: 3, update_frequency: 0.5}
  ${isPlain ? '' : '- !QuantizationModifier {start_epoch: 1}'}`;

const controller = new AbortController();
function onStepEnd({ step }) {
  if (rank !== 1 || step !== 5) return;
  if (/^SIG/.test(mode)) process.kill(process.pid, mode);
  if (process.env.STOP_EARLY) controller.abort();
}
const logged = [];
const { metrics, step } = await new Trainer({
  model,
  recipe,
  optimizer: new optim.SGD(model.parameters(), { lr: 0.1, momentum: 0.9 }),
  trainDataset: dataset,
  evalDataset: dataset,
  // It depends on the rows' order.
  computeMetrics: ({ predictions, labels }) => ({
    ordered: predictions.select(1, 0).add(labels).cumsum(0).mean().item(),
  }),
  batchSize: Number(batchSize),
  epochs: 4,
  maxGradNorm: 0.5,
  logEvery: 1,
  loggers: [{ log: (record) => logged.push(record) }],
  callbacks: { onStepEnd },
  signal: controller.signal,
  outputDir,
}).train({ resume: outputDir !== undefined });
const state = Object.values(model.stateDict()).flatMap((tensor) => [...tensor.data()]);
console.log(JSON.stringify({ step, metrics, logs: logged.length, state }));
