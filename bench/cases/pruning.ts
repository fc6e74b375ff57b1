import { nn, optim, pruning, randn, type Tensor, tidy } from 'sparsetorch';
import type { Case } from '../case.js';
import { leave } from '../outputs.js';

/** `method` is PyTorch's name for the operation. */
function smallCall(
  name: string,
  work: string,
  method: string,
  apply: (a: Tensor, b: Tensor) => Tensor,
): Case {
  return {
    name,
    work,
    peers: [{ label: 'PyTorch', run: `pruning.small_op:${method}` }],
    operations: 50_000,
    repeats: 31,
    prepare(folder) {
      const a = randn([4, 4]);
      const b = randn([4, 4]);
      leave(folder, 'inputs', { a, b });
      leave(folder, 'outputs', { result: apply(a, b) });
      const hundred = (): void => {
        for (let i = 0; i < 100; i++) apply(a, b);
      };
      return () => {
        for (let i = 0; i < 500; i++) tidy(hundred);
      };
    },
  };
}

/** Masks, gRDA and the cost of one operator call. */
export const pruningCases: Case[] = [
  smallCall('small_op', '4x4 multiply, in a scope', 'mul', (a, b) => a.mul(b)),
  smallCall('small_dispatch', '4x4 maximum, in a scope', 'maximum', (a, b) => a.maximum(b)),
  {
    name: 'grda_step',
    work: 'gRDA step, 4M weights',
    peers: [
      { label: 'PyTorch', run: 'pruning.grda_step' },
      { label: 'torch.compile', run: 'pruning.grda_step:compiled' },
    ],
    operations: 50,
    prepare(folder) {
      const weight = new nn.Parameter(randn([2048, 2048]));
      weight.grad = randn([2048, 2048]);
      leave(folder, 'inputs', { weight, grad: weight.grad });
      const optimizer = new optim.GRDA([weight], { lr: 0.1, c: 0.005, mu: 0.55 });
      const run = (): void => {
        for (let i = 0; i < 50; i++) optimizer.step();
      };
      run();
      leave(folder, 'outputs', { weight });
      return run;
    },
  },
  {
    name: 'magnitude_mask',
    work: '90% mask of 16M weights',
    peers: [
      { label: "PyTorch's kthvalue", run: 'pruning.magnitude_mask:torch' },
      { label: "NumPy's partition", run: 'pruning.magnitude_mask:numpy' },
    ],
    prepare(folder) {
      const weight = randn([4096, 4096]);
      const creator = pruning.loadMaskCreator('unstructured');
      leave(folder, 'inputs', { weight });
      leave(folder, 'outputs', { mask: creator.createSparsityMask(weight, 0.9) });
      return () => creator.createSparsityMask(weight, 0.9).dispose();
    },
  },
];
