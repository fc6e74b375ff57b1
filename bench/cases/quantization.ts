import { quantization, randn, tidy } from 'sparsetorch';
import type { Case } from '../case.js';

/** Observers and fake quantization. */
export const quantizationCases: Case[] = [
  {
    name: 'mse_search',
    work: 'MSE search, 4096x4096, int4, groups of 128',
    peers: [{ label: "llm-compressor's observer", run: 'quantization.mse_search' }],
    repeats: 3,
    prepare() {
      const weight = randn([4096, 4096]);
      return () =>
        void new quantization.MovingAverageMSEObserver({ numBits: 4, groupSize: 128 }).calculateQparams(
          weight,
        );
    },
  },
  {
    name: 'fake_quantize',
    work: 'Observe, fake-quantize and backward, 16x128x1536',
    peers: [{ label: "torch.ao's FakeQuantize", run: 'quantization.fake_quantize' }],
    operations: 5,
    prepare() {
      const x = randn([16, 128, 1536], { requiresGrad: true });
      const gradient = randn([16, 128, 1536]);
      const quantizer = new quantization.FakeQuantize(quantization.getQatQconfig().activation);
      return () => {
        for (let i = 0; i < 5; i++) {
          x.grad = null;
          tidy(() => quantizer.forward(x).backward({ gradient }));
        }
      };
    },
  },
];
