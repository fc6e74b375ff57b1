#include "runtime/cpu/instruction_sets.h"

#include <string>
#include <vector>

#if defined(__x86_64__)
#include <cpuid.h>
#elif defined(__linux__)
#include <sys/auxv.h>
#endif

namespace sparsetorch::runtime {
namespace {

/// The loops that this CPU can run, the widest first.
std::vector<const Loops*> usable_loops() {
  std::vector<const Loops*> usable;
#if defined(__x86_64__)
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  unsigned features = 0;
  unsigned unused = 0;
  __get_cpuid_count(7, 1, &features, &unused, &unused, &unused);
  if (__builtin_cpu_supports("avx512vnni") && __builtin_cpu_supports("avx512bw") &&
      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) {
    usable.push_back(&vnni_loops);
  }
  constexpr unsigned kAvxVnni = 1 << 4;
  if (has_avx2 && (features & kAvxVnni)) usable.push_back(&avxvnni_loops);
  if (has_avx2) usable.push_back(&avx2_loops);
#elif defined(__aarch64__) && defined(__APPLE__)
  usable.push_back(&dotprod_loops);
#elif defined(__aarch64__) && defined(__linux__)
  if (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) usable.push_back(&dotprod_loops);
#endif
  usable.push_back(&baseline_loops);
  return usable;
}

}  // namespace

const Loops& widest_loops(const char* allowed) {
  const auto in_commas = [](const char* text) { return std::string(",") + text + ","; };
  for (const Loops* loops : usable_loops()) {
    if (!allowed || in_commas(allowed).find(in_commas(loops->name)) != std::string::npos) return *loops;
  }
  return baseline_loops;
}

}  // namespace sparsetorch::runtime
