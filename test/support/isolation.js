// `1.0.0.N` is a public address, so the preload runs in a network namespace that has no route.
const { spawnSync } = require('node:child_process');

/** The arguments of `unshare`. */
const ISOLATED = [process.getuid?.() === 0 ? '-n' : '-rn'];

/** Gives `describe` or `it`, or what skips where no namespace can be had. */
function isolating(define) {
  const isolates = spawnSync('unshare', [...ISOLATED, 'true']).status === 0;
  return isolates ? define : (title) => it.skip(`${title} (SKIPPED: needs unshare -n)`);
}

/** The arguments of `unshare` that run Node with the preload. */
const preloaded = (args, flags = ['-r', 'xen-argo/register']) => [
  ...[...ISOLATED, process.execPath, ...flags, ...args],
];

module.exports = { ISOLATED, isolating, preloaded };
