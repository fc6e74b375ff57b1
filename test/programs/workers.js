import { once } from 'node:events';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import { manualSeed, nn, ones, optim, randn, setNumThreads, Tensor } from 'sparsetorch';

function train(seed) {
  setNumThreads(1);
  manualSeed(seed);
  const model = new nn.Sequential(new nn.Linear(16, 16), new nn.Dropout(), new nn.Linear(16, 1));
  const optimizer = new optim.Adam(model.parameters());
  for (let step = 0; step < 1000; step++) {
    optimizer.zeroGrad();
    model
      .forward(randn([8, 16]))
      .square()
      .mean()
      .backward();
    optimizer.step();
  }
  return model.at(2).weight.tolist();
}

function useForeign(handle) {
  ones([1]);
  try {
    return new Tensor(handle).item();
  } catch (error) {
    return error.message;
  }
}

if (isMainThread) {
  const run = async (data) =>
    (await once(new Worker(new URL(import.meta.url), { workerData: data }), 'message'))[0];
  const together = await Promise.all([run({ seed: 1 }), run({ seed: 2 })]);
  const foreignError = await run({ handle: ones([1]).handle });
  console.log(JSON.stringify({ together, alone: [train(1), train(2)], foreignError }));
} else {
  parentPort.postMessage(workerData.handle ? useForeign(workerData.handle) : train(workerData.seed));
}
