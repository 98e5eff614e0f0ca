// A test file that also runs on Xen, unchanged, says so in its first line.
const fs = require('node:fs');
const path = require('node:path');

const ROOT = path.join(__dirname, '..', '..');

/** The files that need `'one domain'`, or `'two domains'`, and no particular backend. */
function portable(need) {
  const files = fs.readdirSync(path.join(ROOT, 'test'), { recursive: true });
  const says = (file) =>
    fs
      .readFileSync(path.join(ROOT, file), 'utf8')
      .startsWith(`// Runs on Xen too, with ${need}.\n`);
  return files
    .filter((file) => file.endsWith('.test.js'))
    .map((file) => `test/${file}`)
    .filter(says)
    .sort();
}

module.exports = { portable };
