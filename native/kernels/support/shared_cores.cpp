#include "kernels/support/shared_cores.h"

#if defined(__linux__) && defined(_OPENMP)
#include <omp.h>

#include <algorithm>
#include <chrono>
#include <cstdlib>
#include <fstream>
#include <mutex>
#include <thread>

namespace sparsetorch {
namespace {

constexpr std::chrono::milliseconds kWatchPeriod{100};
// As shares of the time.
constexpr double kWaitWhenShared = 0.15;
constexpr double kWaitWhenAlone = 0.04;
constexpr int kCalmPeriods = 10;

double secondsWaitedForACore() {
  double running = 0;
  double waiting = 0;
  std::ifstream("/proc/self/schedstat") >> running >> waiting;
  return waiting * 1e-9;
}

// Sleeps for a period. Returns the share of it in which the main thread could have run, but had no core.
double watchOnePeriod() {
  const double before = secondsWaitedForACore();
  std::this_thread::sleep_for(kWatchPeriod);
  return (secondsWaitedForACore() - before) / std::chrono::duration<double>(kWatchPeriod).count();
}

// libgomp's spin count is fixed when it loads, but it spins only briefly while it has more threads than
// the process has cores. A team that sleeps here makes it so, and ends with this thread.
void throttleUntilCalm(int teamSize) {
#pragma omp parallel num_threads(teamSize)
  asm volatile("");
  for (int calm = 0; calm < kCalmPeriods;) calm = watchOnePeriod() < kWaitWhenAlone ? calm + 1 : 0;
}

[[noreturn]] void watch(int teamSize) {
  for (;;) {
    if (watchOnePeriod() > kWaitWhenShared && watchOnePeriod() > kWaitWhenShared) {
      std::thread(throttleUntilCalm, teamSize).join();
    }
  }
}

}  // namespace

void watchForSharedCores() {
  static std::once_flag started;
  if (std::getenv("OMP_WAIT_POLICY") || std::getenv("GOMP_SPINCOUNT")) return;
  std::call_once(started, [] { std::thread(watch, std::max(2, omp_get_num_procs())).detach(); });
}

}  // namespace sparsetorch

#else

void sparsetorch::watchForSharedCores() {}

#endif
