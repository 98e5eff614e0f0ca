// Policy files for tests.
const fs = require('node:fs');

const { world } = require('./world');

/** The path of a new file that only its owner can write. */
function policyFile(text) {
  const path = world.file('policy');
  fs.writeFileSync(path, text, { mode: 0o644 });
  return path;
}

module.exports = { policyFile };
