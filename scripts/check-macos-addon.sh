#!/usr/bin/env bash
# Builds libtorch's addon for Apple silicon on Linux, with CMakeLists.txt, Zig and PyTorch's own macOS wheel.
# It then checks that the wheel, Node or the system has every function that the addon calls. Nothing is run.
set -euo pipefail
cd "$(dirname "$0")/.."
node scripts/bootstrap.js --engine-only

folder=$PWD/build/macos
mkdir -p "$folder"
zig=$(node -e "import('./dist/setup/fetch-zig.js').then((own) => own.zigCommand()).then(console.log)")
version=$(node -e "import('./dist/setup/locations.js').then((own) => console.log(own.LIBTORCH_VERSION))")
if [ ! -d "$folder/torch" ]; then
  python3 -m pip download --quiet --no-deps --only-binary=:all: --python-version 3.11 \
    --platform macosx_14_0_arm64 --dest "$folder" "torch==$version"
  python3 -m zipfile --extract "$folder"/torch-*.whl "$folder"
fi

printf '#!/bin/sh\nexec "%s" c++ -target aarch64-macos.14.0 "$@"\n' "$zig" >"$folder/c++"
# CMake asks this command for the version of macOS.
printf '#!/bin/sh\necho 14.0\n' >"$folder/sw_vers"
chmod +x "$folder/c++" "$folder/sw_vers"
PATH=$folder:$PATH cmake -S . -B "$folder/out" -DCMAKE_BUILD_TYPE=Release \
  -DCMAKE_SYSTEM_NAME=Darwin -DCMAKE_SYSTEM_VERSION=23.0.0 -DCMAKE_SYSTEM_PROCESSOR=arm64 \
  -DCMAKE_CXX_COMPILER="$folder/c++" -DCMAKE_INSTALL_NAME_TOOL=true -DLIBTORCH="$folder/torch" \
  -DCMAKE_JS_INC="$PWD/node_modules/node-addon-api;$PWD/node_modules/node-api-headers/include"
cmake --build "$folder/out" --parallel "$(nproc)"

# What no linked library has is looked up as the addon loads, and must be Node's or OpenMP's.
"${LLVM_NM:-llvm-nm}" -m --undefined-only "$folder/out/sparsetorch.node" | grep -v '(from ' >"$folder/unbound"
if grep -Ev ' _(napi_|node_api_|__kmpc_|omp_)' "$folder/unbound"; then
  echo 'No library has these functions.' >&2
  exit 1
fi
grep -q '@loader_path/libtorch/lib' "$folder/out/sparsetorch.node" || { echo 'It would not find libtorch.' >&2 && exit 1; }
echo "The addon compiles and links for macOS. It leaves $(wc -l <"$folder/unbound") functions to Node and OpenMP."
