#include "runtime/cpu/instruction_sets.h"

#include <string>
#include <vector>

#include "runtime/errors.h"

#if defined(__x86_64__)
#include <cpuid.h>
#elif defined(__linux__)
#include <sys/auxv.h>
#elif defined(__wasm_relaxed_simd__)
#include "runtime/wasm/relaxed_dot.h"
#endif

namespace sparsetorch::runtime {
namespace {

#if defined(__x86_64__)
struct CpuLeaf {
  unsigned eax = 0;
  unsigned ebx = 0;
  unsigned ecx = 0;
  unsigned edx = 0;
};

CpuLeaf cpu_leaf(unsigned number, unsigned subleaf) {
  CpuLeaf leaf;
  __get_cpuid_count(number, subleaf, &leaf.eax, &leaf.ebx, &leaf.ecx, &leaf.edx);
  return leaf;
}

bool has_all(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

/// A bit for each kind of register that the system saves when it switches threads.
unsigned saved_registers() {
  unsigned low;
  unsigned high;
  asm volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
  return low;
}

/// The CPU is asked directly, since not every platform's compiler has a library that does.
std::vector<const Loops*> special_loops() {
  constexpr unsigned kAvxRegisters = 0x06;
  constexpr unsigned kAvx512Registers = 0xe6;
  constexpr unsigned kAvxVnni = 1 << 4;
  const CpuLeaf extended = cpu_leaf(7, 0);
  const bool has_avx2 = has_all(cpu_leaf(1, 0).ecx, bit_OSXSAVE | bit_AVX | bit_FMA) &&
                        has_all(saved_registers(), kAvxRegisters) && has_all(extended.ebx, bit_AVX2);
  if (!has_avx2) return {};
  std::vector<const Loops*> usable;
  if (has_all(extended.ebx, bit_AVX512F | bit_AVX512BW | bit_AVX512DQ | bit_AVX512VL) &&
      has_all(extended.ecx, bit_AVX512VNNI) && has_all(saved_registers(), kAvx512Registers)) {
    usable.push_back(&vnni_loops);
  }
  if (has_all(cpu_leaf(7, 1).eax, kAvxVnni)) usable.push_back(&avxvnni_loops);
  usable.push_back(&avx2_loops);
  return usable;
}
#elif defined(__aarch64__) && defined(__APPLE__)
/// Apple's cores multiply matrices no faster than they take dot products.
std::vector<const Loops*> special_loops() { return {&dotprod_loops}; }
#elif defined(__aarch64__) && defined(__linux__)
std::vector<const Loops*> special_loops() {
  constexpr unsigned long kI8mm = 1 << 13;
  if (!(getauxval(AT_HWCAP) & HWCAP_ASIMDDP)) return {};
  if (!(getauxval(AT_HWCAP2) & kI8mm)) return {&dotprod_loops};
  return {&i8mm_loops, &dotprod_loops};
}
#elif defined(__wasm_relaxed_simd__)
std::vector<const Loops*> special_loops() {
  if (!relaxed_pairs.is_exact) fail(SPARSETORCH_FAULT, "relaxed SIMD gives wrong products here");
  if (!relaxed_dot.is_exact) return {};
  return {&relaxed_dot_loops};
}
#else
std::vector<const Loops*> special_loops() { return {}; }
#endif

}  // namespace

const Loops& widest_loops(const char* allowed) {
  const auto in_commas = [](const char* text) { return std::string(",") + text + ","; };
  for (const Loops* loops : special_loops()) {
    if (!allowed || in_commas(allowed).find(in_commas(loops->name)) != std::string::npos) return *loops;
  }
  return baseline_loops;
}

}  // namespace sparsetorch::runtime
