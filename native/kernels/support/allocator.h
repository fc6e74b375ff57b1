#pragma once

namespace sparsetorch {

// Makes libtorch reuse large CPU blocks. A training step asks for the same sizes again and again,
// and memory fresh from the system costs a page fault every 4 KB.
void installCachingAllocator();

}  // namespace sparsetorch
