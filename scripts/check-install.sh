#!/usr/bin/env bash
# Installs the committed package into empty projects, in each way that users do, and runs it there.
# Name cases to run only those: tarball, git, server, bundlers, runtime, gyp.
set -euo pipefail
source=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
git clone --quiet "$source" "$work/clone"
export SPARSETORCH_PLATFORMS=${SPARSETORCH_PLATFORMS-own}
tools=$work/clone/node_modules/.bin
tarball=$(cd "$work/clone" && echo "$work/$(npm pack --silent --pack-destination "$work")")
"$tools/publint" --strict "$tarball"

install() {
  echo "== npm install $*"
  cd "$(mktemp -d "$work/my project.XXXX")"
  echo '{"private": true}' >package.json
  npm install --silent --no-audit --no-fund "$@"
}

use() {
  npx --no sparsetorch demo --time 10s
  test -s sparsetorch-demo/deployment/model.onnx
  node -e "process.exitCode = require('sparsetorch').ones([3]).sum().item() - 3"
  node --input-type=module -e "import { ones } from 'sparsetorch'; process.exitCode = ones([3]).sum().item() - 3"
  cat >check.mts <<'TS'
import { compile, nn, ones, type Tensor } from 'sparsetorch';
export const output: Tensor = compile(new nn.Linear(2, 2)).forward(ones([1, 2]));
// @ts-expect-error A shape is no string.
ones('2');
TS
  cp check.mts check.cts
  "$tools/tsc" --noEmit --strict --module nodenext --target esnext --types node check.mts check.cts
}

# A PATH with all of today's commands but those that match.
path_without() {
  local folder
  folder=$(mktemp -d "$work/path.XXXX")
  for command in $(compgen -c | sort -u | grep -Ev "$1"); do
    if found=$(type -P "$command"); then ln -s "$found" "$folder/" 2>/dev/null || true; fi
  done
  echo "$folder"
}

for case in ${*:-tarball git server bundlers runtime gyp}; do
  case $case in
    tarball)
      (
        install "$tarball"
        for tool in typescript cmake-js node-gyp; do test ! -e "node_modules/$tool"; done
        PATH=$(path_without '\+\+|cmake|^g?make$|ninja') SPARSETORCH_CACHE="$work/another cache" use
      )
      ;;
    git)
      for blocked in false true; do (install "git+file://$work/clone" --ignore-scripts=$blocked; use); done
      ;;
    bundlers)
      (install "$tarball"; node "$work/clone/scripts/check-bundles.js")
      ;;
    server)
      (
        install "$tarball" --ignore-scripts
        PATH=$(path_without '\+\+|cmake|^g?make$|ninja|^pip|^python') SPARSETORCH_CACHE="$work/no cache" \
          npx --no sparsetorch predict --model-path "$source/test/releases/runtime-1" 'good film'
        test ! -e "$work/no cache"
      )
      ;;
    runtime)
      (
        install "$(cd "$work/clone" && npm run --silent pack:runtime -- --pack-destination "$work")"
        npx --prefix "$work/clone" publint --strict node_modules/sparsetorch-runtime
        PATH=$(path_without '\+\+|cmake|^g?make$|ninja|^pip|^python') node -e "
          require('sparsetorch-runtime').Pipeline.create({ modelPath: process.argv[1] })
            .then((pipeline) => pipeline.predict('good film')).then(console.log)" "$source/test/releases/runtime-3/bert.safetensors"
      )
      ;;
    gyp)
      (
        install "$tarball"
        export SPARSETORCH_CACHE="$work/gyp cache"
        PATH=$(path_without cmake) npx --no sparsetorch setup --rebuild
        use
      )
      ;;
    *) echo "There is no case '$case'." >&2 && exit 2 ;;
  esac
done
echo 'Every installation works.'
