// Keeps V8's bytecode beside the library, for this Node. lib/precompiled.ts loads it. The build and
// `npm install` run this. Without the bytecode, or on another Node, the library only starts slower.
const fs = require('node:fs');
const path = require('node:path');
const v8 = require('node:v8');

const dist = path.join(__dirname, '..', 'dist');
/** The library and its backends. */
const PRECOMPILED = /^(bundle|xen|software|driver|daemon)\.js$/;

/** V8 would leave each function until its first call. */
function eagerly(compile) {
  v8.setFlagsFromString('--no-lazy');
  try {
    return compile();
  } finally {
    v8.setFlagsFromString('--lazy');
  }
}

function precompile() {
  const { makeCache } = require(path.join(dist, 'precompiled.js'));
  for (const name of fs.readdirSync(dist).filter((each) => PRECOMPILED.test(each))) {
    const [cache, bytes] = makeCache(path.join(dist, name), eagerly);
    // A process that starts just now must not find half of it.
    fs.writeFileSync(`${cache}.${process.pid}`, bytes);
    fs.renameSync(`${cache}.${process.pid}`, cache);
  }
}

module.exports = { precompile };
