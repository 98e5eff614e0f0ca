// Policy files for tests.
const { spawnSync } = require('node:child_process');
const fs = require('node:fs');

const { Accounts, policy } = require('../../build/internals');
const { world } = require('./world');

/** The path of a new file that only its owner can write. */
function policyFile(text) {
  const path = world.file('policy');
  fs.writeFileSync(path, text, { mode: 0o644 });
  return path;
}

/** A folder that stands for the root of a machine with these files in /etc. */
function machine(files) {
  const root = world.file('root');
  fs.mkdirSync(`${root}/etc`, { recursive: true });
  const all = { passwd: '', group: '', subuid: '', subgid: '', 'nsswitch.conf': '', ...files };
  for (const [name, text] of Object.entries(all)) fs.writeFileSync(`${root}/etc/${name}`, text);
  return root;
}

/** Whom the daemon takes a process with these ids for, on such a machine. */
function callerOn(root, uid, gids = [uid], names = undefined) {
  return policy.identify({ uid, gid: gids[0], gids, pid: process.pid }, names, new Accounts(root));
}

/** `it`, or a skip where a process cannot have mounts of its own. */
function needingMounts(title, test) {
  if (spawnSync('unshare', ['-m', 'true']).status === 0) return it(title, test);
  return it.skip(`${title} (SKIPPED: needs root and a mount namespace)`);
}

module.exports = { callerOn, machine, needingMounts, policyFile };
