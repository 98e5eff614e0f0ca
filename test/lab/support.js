const { spawn } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const { follow, MAIN } = require('../support/cli');
const { world } = require('../support/world');

const ROOT = path.join(__dirname, '..', '..');

/** Starts `xen-argo lab`, and follows it. */
function startLab(words, { cwd = ROOT, env } = {}) {
  const args = [path.join(ROOT, MAIN), 'lab', ...words];
  const running = follow(spawn(process.execPath, args, { cwd, env: { ...process.env, ...env } }));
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

function isRunning(pid) {
  try {
    return !/\) Z /.test(fs.readFileSync(`/proc/${pid}/stat`, 'utf8'));
  } catch {
    return false;
  }
}

module.exports = { folderOf, isRunning, lab, ROOT, startLab };
