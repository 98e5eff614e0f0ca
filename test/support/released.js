// Builds of the earlier releases, for tests in which one is a peer or shares a domain with this one.
const { execFileSync, spawnSync } = require('node:child_process');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');

/** Their commits, oldest first. */
const RELEASES = ['c48023d', '6033c9f'];
const ROOT = path.join(__dirname, '..', '..');
const PACKAGES = ['commander', 'node-addon-api', 'node-gyp-build'];
/** Where the rig puts them. */
const IN_RIG = '/released';

function build(commit, folder) {
  fs.mkdirSync(path.dirname(folder), { recursive: true });
  const draft = fs.mkdtempSync(`${folder}-`);
  const modules = path.join(ROOT, 'node_modules');
  const env = { ...process.env, NODE_PATH: modules };
  const run = (file, ...args) => execFileSync(file, args, { cwd: draft, env, stdio: 'pipe' });
  run('git', '-C', ROOT, 'archive', '-o', path.join(draft, 'source.tar'), commit);
  run('tar', 'xf', 'source.tar');
  for (const name of PACKAGES) {
    fs.cpSync(path.join(modules, name), path.join(draft, 'node_modules', name), {
      recursive: true,
    });
  }
  // Node's own headers, where it was installed with them, spare a download.
  const prefix = path.resolve(process.execPath, '..', '..');
  const headers = fs.existsSync(path.join(prefix, 'include/node')) ? ['--nodedir', prefix] : [];
  run(path.join(modules, '.bin/node-gyp'), 'rebuild', '-j', 'max', ...headers);
  run(process.execPath, 'scripts/build.js');
  if (fs.existsSync(folder)) fs.rmSync(draft, { recursive: true });
  else fs.renameSync(draft, folder);
}

/** `{ folder }`, which the first call on a machine takes a minute to build, or `{ missing }`. */
function released(commit = RELEASES[0]) {
  if (process.env.XEN_ARGO_RIG) {
    const folder = `${IN_RIG}/${commit}`;
    return fs.existsSync(folder) ? { folder } : { missing: `this boot has no ${folder}` };
  }
  const folder = path.join(os.homedir(), '.cache', 'xen-argo', `release-${commit}`);
  if (fs.existsSync(folder)) return { folder };
  if (spawnSync('git', ['-C', ROOT, 'cat-file', '-e', commit]).status !== 0) {
    return { missing: `commit ${commit} is not in this checkout` };
  }
  build(commit, folder);
  return { folder };
}

module.exports = { IN_RIG, released, RELEASES };
