#!/usr/bin/env bash
# Builds the addon with AddressSanitizer and UBSan, in a cache of its own, and runs the tests that reach native code.
set -euo pipefail
cd "$(dirname "$0")/.."
node scripts/bootstrap.js

LIBTORCH=$(node -p "require('./dist/setup/locations.js').findLibtorch().folder")
export LIBTORCH SPARSETORCH_CACHE="$PWD/build/sanitized"
# Node and libtorch keep memory until the process ends, and a test asks for more than there is.
export ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1:alloc_dealloc_mismatch=0:quarantine_size_mb=32
export UBSAN_OPTIONS=print_stacktrace=1
runtimes="$(c++ -print-file-name=libasan.so) $(c++ -print-file-name=libstdc++.so)"

# Through CXX, because cmake-js sets the usual flags itself.
sanitizing='c++ -fsanitize=address,undefined -fno-sanitize=vptr -fno-sanitize-recover=all -g1'
CXX=$sanitizing node -e "require('./dist/setup/setup.js').setUp()"
addon=$(node -p "const { addonFile, findLibtorch } = require('./dist/setup/locations.js'); addonFile(findLibtorch())")
runtime=$(CXX=$sanitizing node -e "require('./dist/setup/engine-addon.js').engineAddonFile().then(console.log)")
for file in "$addon" "$runtime"; do
  for mark in __asan_report __ubsan_handle; do
    grep -q "$mark" "$file" || { echo "$file was built without $mark. Delete it." >&2 && exit 1; }
  done
done
LD_PRELOAD=$runtimes npx vitest run "$@" --exclude 'test/runtime/{package,wasm}.test.ts' test/{tensor,nn,optim,compiler,distributed,runtime}/ test/algorithms/{masks,quantization}.test.ts \
  test/interchange/torchscript.test.ts test/modifiers/pruners.test.ts
