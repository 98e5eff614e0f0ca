#!/bin/sh
# Builds the addon with cmake-js under ASan and UBSan, and runs on it the tests that reach furthest into
# it. Then the same under ThreadSanitizer, for its one thread.
set -eu
# Node's own headers, where they are installed, spare cmake-js a download.
prefix=$(node -p "path.join(process.execPath, '..', '..')")
if [ -f "$prefix/include/node/uv.h" ]; then export npm_config_nodedir="$prefix"; fi
# Node and the programs that the tests start leave memory to the end of the process on purpose.
export ASAN_OPTIONS=detect_leaks=0:quarantine_size_mb=4:malloc_context_size=5
# Node itself is not built for it, so only what our code does can be judged.
export TSAN_OPTIONS=ignore_noninstrumented_modules=1:halt_on_error=1

check() {
  sanitizers=$1 library=$2
  shift 2
  cmake-js rebuild --directory native --out build-cmake --parallel 2 "--CDXEN_ARGO_SANITIZE=$sanitizers"
  XEN_ARGO_ADDON=$(find "$PWD/build-cmake" -name xen_argo.node) \
    LD_PRELOAD="$(cc "-print-file-name=$library") $(cc -print-file-name=libstdc++.so)" \
    node node_modules/mocha/bin/mocha.js --no-config -r test/support/hooks.js -t 30000 -R dot "$@"
}

check address,undefined libasan.so test/rings test/datagrams/pair.test.js test/bus/bus.test.js \
  test/streams/transport.test.js test/streams/process-events.test.js test/*/addon.test.js \
  test/scheduling/ring-watcher.test.js test/command/systemd.test.js test/runtime/runtimes.test.js "$@"
check thread libtsan.so test/scheduling/ring-watcher.test.js "$@"
