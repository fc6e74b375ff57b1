#pragma once

namespace sparsetorch {

// From now on, OpenMP's idle threads stop spinning for as long as other work wants this process's cores.
// It does nothing outside Linux, or if OMP_WAIT_POLICY or GOMP_SPINCOUNT has settled the matter.
void watchForSharedCores();

}  // namespace sparsetorch
