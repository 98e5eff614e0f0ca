#!/bin/sh
# Runs the tests of what relies on Node's internals on other versions of Node, from npm.
set -eu
cd "$(dirname "$0")/.."
[ $# -gt 0 ] || set -- 22 24 latest
arch=$(node -p process.arch)

for version; do
  folder=${XDG_CACHE_HOME:-$HOME/.cache}/xen-argo/node-$version
  npm install --silent --no-save --ignore-scripts --prefix "$folder" "node-linux-$arch@$version"
  node=$folder/node_modules/node-linux-$arch/bin/node
  "$node" --version
  "$node" node_modules/mocha/bin/mocha.js --no-config -r test/support/hooks.js -t 30000 -R dot \
    test/streams/net-*.test.js test/streams/streams.test.js test/streams/bounds.test.js \
    test/streams/process-events.test.js test/differential/*.test.js test/preload \
    test/command/input.test.js test/command/stdio.test.js \
    --invert --grep 'on TCP|unchanged at both ends|real Redis|loses them'
done
