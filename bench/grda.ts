// gRDA beside SGD, and beside gradual magnitude pruning to the same sparsity, on the package's sample of Fashion-MNIST.
import { data, manualSeed, models, optim, type Tensor, Trainer } from 'sparsetorch';
import { percent } from './figures.js';
import type { Table } from './table.js';

const EPOCHS = 20;
const RATE = 0.1;
const SEEDS = [0, 1, 2];
const THRESHOLD = { c: 0.01, mu: 0.6 };
/** As in gRDA's paper: level for half of the run, then falling to a hundredth by nine tenths of it. */
const SCHEDULE = `
  - !EpochRangeModifier { end_epoch: ${EPOCHS} }
  - !LearningRateFunctionModifier { lr_func: linear, init_lr: ${RATE}, final_lr: ${RATE / 100}, start_epoch: ${0.5 * EPOCHS}, end_epoch: ${0.9 * EPOCHS} }`;

interface Outcome {
  accuracy: number;
  sparsity: number;
}

const pruningTo = (sparsity: number): string => `
  - !GlobalMagnitudePruningModifier { params: __ALL_PRUNABLE__, init_sparsity: 0.05, final_sparsity: ${sparsity}, start_epoch: ${0.1 * EPOCHS}, end_epoch: ${0.5 * EPOCHS}, update_frequency: 0.25 }`;

async function trained(
  seed: number,
  optimizerFor: (weights: Tensor[]) => optim.Optimizer,
  pruning: string = '',
): Promise<Outcome> {
  const { train: trainDataset, validation: evalDataset } = data.loadIdxDatasets('data/fashion-mnist');
  manualSeed(seed);
  const model = new models.ConvNet();
  const recipe = `modifiers:${SCHEDULE}${pruning}`;
  const optimizer = optimizerFor(model.parameters());
  const { metrics } = await new Trainer({
    model,
    optimizer,
    recipe,
    trainDataset,
    evalDataset,
    batchSize: 64,
    seed,
  }).train();
  const weights = model.parameters().filter(({ ndim }) => ndim > 1);
  const total = (count: (weight: Tensor) => number): number =>
    weights.reduce((sum, weight) => sum + count(weight), 0);
  return {
    accuracy: metrics?.accuracy ?? NaN,
    sparsity: total((weight) => weight.eq(0).sum().item()) / total((weight) => weight.numel()),
  };
}

function summary(values: number[]): string {
  const mean = values.reduce((a, b) => a + b) / values.length;
  return `${percent(mean)} (${percent(Math.min(...values))} to ${percent(Math.max(...values))})`;
}

/** The mean of three seeds, and their range. */
export const grdaTable: Table = {
  columns: ['Method', 'Zeros:', 'Accuracy:'],
  peers: [],
  async *rows() {
    const sgd = (weights: Tensor[]): optim.Optimizer => new optim.SGD(weights, { lr: RATE });
    const outcomes: Record<string, Outcome[]> = { SGD: [], gRDA: [], 'SGD with magnitude pruning': [] };
    const [plain, dual, pruned] = Object.values(outcomes);
    for (const seed of SEEDS) {
      plain.push(await trained(seed, sgd));
      dual.push(await trained(seed, (weights) => new optim.GRDA(weights, { lr: RATE, ...THRESHOLD })));
      pruned.push(await trained(seed, sgd, pruningTo(dual[seed].sparsity)));
    }
    for (const [method, own] of Object.entries(outcomes)) {
      yield [
        method,
        summary(own.map(({ sparsity }) => sparsity)),
        summary(own.map(({ accuracy }) => accuracy)),
      ];
    }
  },
};
