import { quantization, randn, type Tensor, tidy } from 'sparsetorch';
import type { Case } from '../case.js';
import { leave } from '../outputs.js';

/** Observers and fake quantization. */
export const quantizationCases: Case[] = [
  {
    name: 'mse_search',
    work: 'MSE search, 4096x4096, int4, groups of 128',
    peers: [{ label: "llm-compressor's observer", run: 'quantization.mse_search' }],
    repeats: 3,
    prepare(folder) {
      const weight = randn([4096, 4096]);
      const search = (): Tensor =>
        new quantization.MovingAverageMSEObserver({ numBits: 4, groupSize: 128 }).calculateQparams(weight)
          .scale;
      leave(folder, 'inputs', { weight });
      leave(folder, 'outputs', { scale: search() });
      return search;
    },
  },
  {
    name: 'fake_quantize',
    work: 'Observe, fake-quantize and backward, 16x128x1536',
    peers: [{ label: "torch.ao's fused quantizer", run: 'quantization.fake_quantize' }],
    operations: 5,
    prepare(folder) {
      const x = randn([16, 128, 1536], { requiresGrad: true });
      const gradient = randn([16, 128, 1536]);
      const quantizer = new quantization.FakeQuantize(quantization.getQatQconfig().activation);
      const rounded = quantizer.forward(x);
      rounded.backward({ gradient });
      leave(folder, 'inputs', { x, gradient });
      leave(folder, 'outputs', { rounded, gradient: x.grad });
      return () => {
        for (let i = 0; i < 5; i++) {
          x.grad = null;
          tidy(() => quantizer.forward(x).backward({ gradient }));
        }
      };
    },
  },
];
