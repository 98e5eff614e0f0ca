const { spawn } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const { follow, MAIN } = require('../support/cli');
const { world } = require('../support/world');

const ROOT = path.join(__dirname, '..', '..');

/** Starts `xen-argo lab`, and follows it. */
function startLab(words, { cwd = ROOT, env, main = path.join(ROOT, MAIN), detached } = {}) {
  const args = [main, 'lab', ...words];
  const running = follow(
    spawn(process.execPath, args, { cwd, env: { ...process.env, ...env }, detached }),
  );
  world.after(() => (running.child.kill(), running.done));
  return running;
}

function lab(words, { input, ...options } = {}) {
  const { child, done } = startLab(words, options);
  child.stdin.end(input);
  return done;
}

/** A temporary folder of executable files. A value that begins with "->" is the target of a link. */
function folderOf(files, name = 'lab') {
  const root = world.file(name);
  fs.mkdirSync(root);
  for (const [file, content] of Object.entries(files)) {
    const target = path.join(root, file);
    fs.mkdirSync(path.dirname(target), { recursive: true });
    if (content.startsWith('->')) fs.symlinkSync(content.slice(2), target);
    else fs.writeFileSync(target, content, { mode: 0o755 });
  }
  return fs.realpathSync(root);
}

/** The same, with this package installed. */
const projectOf = (files) => folderOf({ 'node_modules/xen-argo': `->${ROOT}`, ...files });

function isRunning(pid) {
  try {
    return !/\) Z /.test(fs.readFileSync(`/proc/${pid}/stat`, 'utf8'));
  } catch {
    return false;
  }
}

module.exports = { folderOf, isRunning, lab, projectOf, ROOT, startLab };
