const { execSync } = require('node:child_process');

/**
 * Linux's timekeeping complains in many wordings when its CPU was taken away for a while, as a busy
 * host does to QEMU. So this goes by who speaks. "CE" is clock events.
 */
const LATE_CLOCK = /^<4>\[[ .\d]+\] ((hrtimer|clocksource|CE): |TSC found unstable )/;

function warnings(log = execSync('dmesg -r', { encoding: 'utf8' })) {
  return log.split('\n').filter((line) => /^<[0-4]>/.test(line));
}

const isTrouble = (line) => !LATE_CLOCK.test(line);

/** Returns a function that lists what the kernel has warned of since. */
function watchKernelLog() {
  const before = new Set(warnings());
  return () => warnings().filter((line) => !before.has(line) && isTrouble(line));
}

/** The same for another domain. */
async function watchKernelLogOf(place) {
  const read = async () => warnings(await place.sh('dmesg -r | grep "^<[0-4]>" || true'));
  const before = new Set(await read());
  return async () => (await read()).filter((line) => !before.has(line) && isTrouble(line));
}

module.exports = { isTrouble, watchKernelLogOf, watchKernelLog };
