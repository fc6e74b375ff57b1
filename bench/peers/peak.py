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

#ifdef __x86_64__
#include <immintrin.h>
#endif
typedef int Ints __attribute__((vector_size(4 * LANES)));

// The fastest exact products of bytes that the CPU has.
void run_int8(long products, int threads) {
#pragma omp parallel num_threads(threads)
  {
    Ints sums[12] = {}, factor = (int)sink - (Ints){};
#if defined(__AVX512VNNI__) || defined(__AVXVNNI__)
    for (long left = products / threads; left > 0; left -= 12 * 4 * LANES)
#ifdef __AVX512VNNI__
      for (int i = 0; i < 12; ++i) __asm__ volatile("vpdpbusd %1, %1, %0" : "+v"(sums[i]) : "v"(factor));
#else
      for (int i = 0; i < 12; ++i) __asm__ volatile("%{vex%} vpdpbusd %1, %1, %0" : "+x"(sums[i]) : "x"(factor));
#endif
#elif defined(__AVX2__)
    for (long left = products / threads; left > 0; left -= 12 * 2 * 8)
      for (int i = 0; i < 12; ++i) __asm__ volatile("vpmaddwd %%ymm13, %%ymm13, %%ymm14; vpaddd %%ymm14, %t0, %t0" : "+x"(sums[i]) : : "xmm13", "xmm14");
#else
    for (long left = products / threads; left > 0; left -= 12 * LANES)
      for (int i = 0; i < 12; ++i) sums[i] = sums[i] * factor + factor;
#endif
    for (int i = 0; i < 12; ++i) sink = sums[i][0] * 0;
  }
}

void run_fp32(long products, int threads) {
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


def multiply_adds(products, precision):
    library = os.path.join(os.environ["BENCH_FOLDER"], "peak.so")
    subprocess.run(["cc", "-O3", "-march=native", "-fopenmp", "-shared", "-fPIC", "-xc", "-", "-o", library], input=SOURCE, text=True, check=True)
    run = ctypes.CDLL(library)[f"run_{precision}"]
    return lambda: run(ctypes.c_long(int(products)), torch.get_num_threads())
