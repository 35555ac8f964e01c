#!/bin/bash
# usage: tools/build.sh FOLDER [-DOPTION=VALUE...] [TARGET...]
# Configures and builds the project, on every core.
set -euo pipefail
source_dir=$(cd "$(dirname "$0")/.." && pwd)
build_dir=$1
shift

options=()
targets=()
for word in "$@"; do
  if [[ $word == -D* ]]; then options+=("$word"); else targets+=(--target "$word"); fi
done

# Unlike -G, the variable yields to the generator of a folder that is configured already.
CMAKE_GENERATOR=Ninja cmake -S "$source_dir" -B "$build_dir" --log-level=WARNING "${options[@]}"
cmake --build "$build_dir" --parallel "$(nproc)" "${targets[@]}"
