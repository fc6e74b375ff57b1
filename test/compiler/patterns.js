// Weights with known patterns of zeros, and the kernel that each should get on every instruction set.
import { manualSeed, rand } from 'sparsetorch';

const everywhere = (kernel) => ({ baseline: kernel, avx2: kernel, avx512: kernel, vnni: kernel });

/** `run` adjacent inputs are zero together. A word holds four codes on baseline and VNNI, and two on the others. */
export const PATTERNS = {
  'float, 30%': { dtype: 'float32', sparsity: 0.3, run: 1, kernels: everywhere('dense fp32') },
  'float, 60%': { dtype: 'float32', sparsity: 0.6, run: 1, kernels: everywhere('sparse fp32') },
  'int8, 40%': { dtype: 'int8', sparsity: 0.4, run: 1, kernels: everywhere('dense int8') },
  'int8, 65%': {
    dtype: 'int8',
    sparsity: 0.65,
    run: 1,
    kernels: { baseline: 'dense int8', avx2: 'sparse int8', avx512: 'sparse int8', vnni: 'dense int8' },
  },
  'int8, 80%': { dtype: 'int8', sparsity: 0.8, run: 1, kernels: everywhere('sparse int8') },
  'int8, 50% in fours': { dtype: 'int8', sparsity: 0.5, run: 4, kernels: everywhere('sparse int8') },
};

export function weightOf(name) {
  const { dtype, sparsity, run } = PATTERNS[name];
  manualSeed(0);
  return rand([96, 192 / run])
    .ge(sparsity)
    .repeatInterleave(run, 1)
    .to(dtype);
}
