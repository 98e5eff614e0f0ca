#!/bin/sh
# Builds the addon with cmake-js under ASan and UBSan, and runs on it the tests that reach furthest into it.
set -eu
# Node's own headers, where they are installed, spare cmake-js a download.
prefix=$(node -p "path.join(process.execPath, '..', '..')")
if [ -f "$prefix/include/node/uv.h" ]; then export npm_config_nodedir="$prefix"; fi
cmake-js rebuild --directory native --out build-cmake --parallel 2 --CDXEN_ARGO_SANITIZE=ON
XEN_ARGO_ADDON=$(find "$PWD/build-cmake" -name xen_argo.node)
LD_PRELOAD="$(cc -print-file-name=libasan.so) $(cc -print-file-name=libstdc++.so)"
# Node and the programs that the tests start leave memory to the end of the process on purpose.
ASAN_OPTIONS=detect_leaks=0:quarantine_size_mb=4:malloc_context_size=5
export XEN_ARGO_ADDON LD_PRELOAD ASAN_OPTIONS
mocha --no-config -r test/support/hooks.js -t 30000 -R dot test/domain test/pair/datagram.test.js \
  test/pair/transport.test.js test/software/addon*.test.js test/software/bus.test.js \
  test/software/cli-systemd.test.js test/software/runtimes.test.js "$@"
