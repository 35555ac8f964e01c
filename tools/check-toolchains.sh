#!/bin/bash
# usage: tools/check-toolchains.sh [CHECK...]
# Builds nmraid as people on other systems would, in build-toolchains/. The default is all checks:
#   gcc-13, clang-19   that compiler, with this system's libraries
#   newest             g++ 14 with the current fmt, spdlog and ISA-L
#   arm64              the coding library and its tests, under qemu-user
# It needs Debian 12 on amd64, and micromamba for what conda-forge has and Debian lacks.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
work=$project/build-toolchains

# usage: from_conda FOLDER PACKAGE...
from_conda() {
  [ ! -d "$1/conda-meta" ] || return 0
  if ! command -v micromamba >/dev/null; then
    echo "This check needs micromamba, to install ${*:2}." >&2
    exit 1
  fi
  micromamba create --quiet --yes --prefix "$1" --override-channels --channel conda-forge "${@:2}"
}

# usage: build_and_try CHECK COMPILER CMAKE_OPTION...
# Each target is one unit, unoptimised, which takes a fraction of the time of a release build.
build_and_try() {
  local folder=$work/$1
  "$project/tools/build.sh" "$folder" "-DCMAKE_CXX_COMPILER=$2" -DCMAKE_BUILD_TYPE=None \
    -DCMAKE_UNITY_BUILD=ON -DCMAKE_UNITY_BUILD_BATCH_SIZE=0 -DNMRAID_TESTS=ON "${@:3}" \
    nmraid nmraidd
  NMRAID_BIN=$folder/bin NMRAID_TREE=$project/src NMRAID_NO_MOUNT=1 "$project/tools/quickstart.sh" |
    tail -n 1
}

# usage: with_conda_gcc CHECK VERSION [LIBRARY...]
# conda-forge's compilers come with a C library of their own; this has them use the system's.
with_conda_gcc() {
  local prefix=$work/$1-conda system=x86_64-linux-gnu
  from_conda "$prefix" "gxx_linux-64=$2" "${@:3}"
  build_and_try "$1" "$prefix/bin/x86_64-conda-linux-gnu-g++" "-DCMAKE_PREFIX_PATH=$prefix" \
    -DCMAKE_LIBRARY_ARCHITECTURE=$system \
    "-DCMAKE_CXX_FLAGS=--sysroot=/ -B/usr/lib/$system -idirafter /usr/include/$system \
      -Wno-subobject-linkage" \
    "-DCMAKE_EXE_LINKER_FLAGS=-L$prefix/lib -L/usr/lib/$system \
      -Wl,-rpath,$prefix/lib,-rpath-link,/usr/lib/$system"
}

# The libraries are only unpacked, so the system gains no second architecture.
fetch_arm64_libraries() (
  mkdir -p "$1/lists/partial" && cd "$1"
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64
    -o "Dir::State::Lists=$PWD/lists" -o "Dir::Cache=$PWD" -o APT::Sandbox::User="$(id -un)")
  "${apt[@]}" update
  "${apt[@]}" download libisal2 libisal-dev libgtest-dev
  for package in ./*.deb; do dpkg-deb -x "$package" .; done
)

check_arm64() {
  local folder=$work/arm64
  local libraries=$folder/usr/lib/aarch64-linux-gnu
  [ -d "$libraries" ] || fetch_arm64_libraries "$folder"
  printf '#include "%s"\n' "$project"/src/code/*/*.cpp >"$folder/library.cpp"
  printf '#include "%s"\n' "$project"/tests/unit/code/*.cpp >"$folder/tests.cpp"
  aarch64-linux-gnu-g++ -std=c++20 -O1 -Wno-subobject-linkage "-I$project/"{include,src,tests} \
    -isystem "$folder/usr/include" "$folder"/{library,tests}.cpp -o "$folder/code_test" \
    -L"$libraries" -lisal -lgtest_main -lgtest -pthread
  qemu-aarch64 -cpu cortex-a72 -L /usr/aarch64-linux-gnu -E "LD_LIBRARY_PATH=$libraries" \
    "$folder/code_test" --gtest_brief=1
}

"$project/tools/install-packages.sh" build run toolchains
[ $# -gt 0 ] || set -- gcc-13 clang-19 newest arm64
for check in "$@"; do
  echo "== $check"
  case $check in
    gcc-13) with_conda_gcc "$check" 13 ;;
    clang-19) build_and_try "$check" clang++-19 ;;
    newest) with_conda_gcc "$check" 14 'fmt>=12' 'spdlog>=1.16' 'isa-l>=2.31' ;;
    arm64) check_arm64 ;;
    *)
      echo "There is no check '$check'." >&2
      exit 2
      ;;
  esac
done
echo "Passed: $*"
