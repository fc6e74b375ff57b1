import ctypes
import os
import subprocess

import torch

SOURCE = """
#ifdef __AVX512F__
#define LANES 16
#elif defined(__AVX2__)
#define LANES 8
#else
#define LANES 4
#endif
typedef float Floats __attribute__((vector_size(4 * LANES)));
volatile float sink;

void run(long products, int threads) {
#pragma omp parallel num_threads(threads)
  {
    Floats sums[12], factor = sink + 0.5f - (Floats){};
    for (int i = 0; i < 12; ++i) sums[i] = factor * (float)i;
    for (long left = products / threads; left > 0; left -= 12 * LANES)
      for (int i = 0; i < 12; ++i) sums[i] = sums[i] * factor + factor;
    for (int i = 1; i < 12; ++i) sums[0] += sums[i];
    for (int i = 0; i < LANES; ++i) sink = sums[0][i] * 0;
  }
}
"""


def multiply_adds(products):
    library = os.path.join(os.environ["BENCH_FOLDER"], "peak.so")
    subprocess.run(["cc", "-O3", "-march=native", "-fopenmp", "-shared", "-fPIC", "-xc", "-", "-o", library], input=SOURCE, text=True, check=True)
    run = ctypes.CDLL(library).run
    return lambda: run(ctypes.c_long(int(products)), torch.get_num_threads())
