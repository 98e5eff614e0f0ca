// What a domain holds for rings, as a new process there finds it.
const { isDeepStrictEqual } = require('node:util');

const SCRIPT = `
  // Linux frees granted pages from a timer, ten a second by default.
  fs.writeFileSync('/sys/module/grant_table/parameters/free_per_iteration', '10000');
  const rings = require('.').listRings().length;
  console.log(JSON.stringify({ rings, pages: require('./test/xen/raw').heldPages() }));`;
const LOOKS = 5;

/** Resolves to `{ rings, pages }`. Pages come back slowly, so it looks again if they are not as `expected`. */
async function holdings(place, expected) {
  for (let look = 1; ; look++) {
    const found = JSON.parse(await place.sh('node -e "$SCRIPT"', { env: { SCRIPT } }));
    if (!expected || look === LOOKS || isDeepStrictEqual(found, expected)) return found;
  }
}

module.exports = { holdings };
