import { nn, optim, pruning, randn, tidy } from 'sparsetorch';
import type { Case } from '../case.js';

/** Masks, gRDA and the cost of one operator call. */
export const pruningCases: Case[] = [
  {
    name: 'small_op',
    work: '4x4 multiply, in a scope',
    peers: [{ label: 'PyTorch', run: 'pruning.small_op' }],
    operations: 50_000,
    prepare() {
      const a = randn([4, 4]);
      const b = randn([4, 4]);
      const hundred = (): void => {
        for (let i = 0; i < 100; i++) a.mul(b);
      };
      return () => {
        for (let i = 0; i < 500; i++) tidy(hundred);
      };
    },
  },
  {
    name: 'grda_step',
    work: 'gRDA step, 4M weights',
    peers: [{ label: 'its formula in PyTorch', run: 'pruning.grda_step' }],
    operations: 50,
    prepare() {
      const weight = new nn.Parameter(randn([2048, 2048]));
      weight.grad = randn([2048, 2048]);
      const optimizer = new optim.GRDA([weight], { lr: 0.1, c: 0.005, mu: 0.55 });
      return () => {
        for (let i = 0; i < 50; i++) optimizer.step();
      };
    },
  },
  {
    name: 'magnitude_mask',
    work: '90% mask of 16M weights',
    peers: [{ label: 'kthvalue alone', run: 'pruning.magnitude_mask' }],
    prepare() {
      const weight = randn([4096, 4096]);
      const creator = pruning.loadMaskCreator('unstructured');
      return () => creator.createSparsityMask(weight, 0.9).dispose();
    },
  },
];
