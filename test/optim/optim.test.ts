import { nn, optim, pruning, randn, ScheduledModifierManager, tensor } from 'sparsetorch';
import { expect, test } from 'vitest';
import { expectClose, expectSameState, fixture, recipeOf, seeded } from '../helpers.js';

function setUp(name, { options: { weight_decay: weightDecay, ...options }, x, y }) {
  const model = seeded(() => new nn.Sequential(new nn.Linear(4, 5), new nn.Tanh(), new nn.Linear(5, 2)));
  const groups = [
    { params: model.at(0).parameters() },
    { params: model.at(2).parameters(), lr: options.lr / 2 },
  ];
  const optimizer = new optim[name.split(' ')[0]](groups, { ...options, weightDecay });
  const train = (from, to) => {
    for (let step = from; step < to; step++) {
      if (step === 10) optimizer.paramGroups[0].lr /= 2;
      optimizer.zeroGrad();
      nn.functional.mseLoss(model.forward(x), y).backward();
      nn.utils.clipGradNorm(model.parameters(), 0.5);
      optimizer.step();
    }
  };
  return { model, optimizer, train };
}

test.each(Object.entries(fixture('optimizers')))(
  '20 steps of %s match PyTorch, and resume exactly',
  (name, expected) => {
    const [first, resumed] = [setUp(name, expected), setUp(name, expected)];
    first.train(0, 13);
    resumed.model.loadStateDict(first.model.stateDict());
    resumed.optimizer.loadStateDict(first.optimizer.stateDict());
    for (const run of [first, resumed]) run.train(13, 20);
    for (const [key, value] of Object.entries(first.model.stateDict()))
      expectClose(value, expected.state[key]);
    expectSameState(resumed.model, first.model);
  },
);

test('GRDA with c = 0 is SGD', () => {
  const problem = fixture('optimizers').SGD;
  const { model, train } = setUp('GRDA', problem);
  train(0, 20);
  expectClose(model.at(0).weight, problem.state['0.weight']);
});

test('Adam updates a strided view, and nothing beside it', () => {
  const whole = tensor([1, 1, 1, 1]);
  const view = whole.slice(0, 0, 4, 2).detach();
  view.grad = tensor([1, -1]);
  new optim.Adam([view], { lr: 0.5 }).step();
  expectClose(whole, tensor([0.5, 1, 1.5, 1]));
});

test('clipGradValue clamps', () => {
  const p = new nn.Parameter(tensor([0, 0]));
  p.grad = tensor([-3, 0.5]);
  nn.utils.clipGradValue([p], 1);
  expect(p.grad.tolist()).toEqual([-1, 0.5]);
});

test.each([
  [(p) => new optim.SGD(p, { learningRate: 1 }), "no option 'learningRate'"],
  [(p) => new optim.SGD(p, { lr: -1 }), 'lr must be a number of at least 0'],
  [(p) => new optim.SGD(p, { nesterov: true }), 'momentum'],
  [(p) => new optim.Adam([{ params: p }, { params: p }]), 'two groups'],
  [() => new optim.Adam([]), 'no parameters'],
  [(p) => new optim.Adam(p).loadStateDict(new optim.SGD(p).stateDict()), 'does not fit this Adam'],
])('mistake %# is refused', (make, message) => {
  expect(() => make(new nn.Linear(1, 1).parameters())).toThrow(message);
});

test.each([optim.Adam, optim.AdamW])("a mask inside %o's own pass gives what one after it gives", (Adam) => {
  const [fused, apart] = [0, 1].map(() => seeded(() => new nn.Linear(301, 131)));
  const optimizers = [fused, apart].map(
    (model) => new Adam(model.parameters(), { lr: 0.01, weightDecay: 0.1 }),
  );
  const recipe = recipeOf(
    'GMPruningModifier {params: weight, init_sparsity: 0.6, final_sparsity: 0.6, update_frequency: 9}',
  );
  ScheduledModifierManager.fromYaml(recipe).modify(fused, optimizers[0], { stepsPerEpoch: 1 });
  const mask = fused.weight.ne(0);
  for (let step = 0; step < 5; step++) {
    pruning.applyMask(apart.weight, mask);
    fused.weight.grad = apart.weight.grad = randn([131, 301]);
    for (const optimizer of optimizers) optimizer.step();
  }
  expectClose(fused.weight, apart.weight.mul(mask), 1e-6);
  expect(fused.weight.ne(0).equal(mask)).toBe(true);
});
