import fs from 'node:fs';
import { nn, ones, optim, randint, randn, ScheduledModifierManager } from 'sparsetorch';

// On Linux, maxRSS starts from the size of the parent, which is the test runner.
const ownKilobytes = () => Number(/VmHWM:\s*(\d+)/.exec(fs.readFileSync('/proc/self/status', 'utf8'))[1]);
const peak = () => (process.platform === 'linux' ? ownKilobytes() : process.resourceUsage().maxRSS) / 1024;
let earlyMegabytes;

if (process.argv[2] === 'temporaries') {
  const x = ones([1024, 1024]);
  for (let i = 0; i < 3000; i++) x.mul(2);
} else {
  const model = new nn.Sequential(new nn.Linear(784, 128), new nn.ReLU(), new nn.Linear(128, 10));
  const optimizer = new optim.SGD(model.parameters(), { lr: 0.1 });
  const manager = ScheduledModifierManager.fromYaml(`
modifiers:
  - !GMPruningModifier { params: __ALL_PRUNABLE__, final_sparsity: 0.9, end_epoch: 40, update_frequency: 0.5 }`);
  manager.modify(model, optimizer, { stepsPerEpoch: 100 });
  for (let step = 0; step < 5000; step++) {
    optimizer.zeroGrad();
    nn.functional.crossEntropy(model.forward(randn([64, 784])), randint(0, 10, [64])).backward();
    optimizer.step();
    if (step === 1000) earlyMegabytes = peak();
  }
}
console.log(JSON.stringify({ earlyMegabytes, peakMegabytes: peak() }));
