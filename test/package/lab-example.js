// examples/lab as a user has it: installed with the tarball, in a path with spaces, and run without root.
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');

const EXAMPLE = path.join(__dirname, '..', '..', 'examples', 'lab');
const USER = process.getuid() === 0 ? { uid: 65534, gid: 65534 } : {};

/** Returns what the npm script prints. `xen` is an image, for `test:xen`. */
function runLabExample(tarball, script, xen) {
  const home = fs.mkdtempSync(path.join(os.tmpdir(), 'xen-argo lab '));
  const [cwd, XEN] = [path.join(home, 'my project'), path.join(home, 'xen')];
  const run = (line, more) =>
    execFileSync(line[0], line.slice(1), { cwd, encoding: 'utf8', stdio: 'pipe', ...more });
  try {
    fs.cpSync(EXAMPLE, cwd, { recursive: true });
    if (xen) fs.copyFileSync(xen, XEN);
    run(['npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', tarball]);
    if (USER.uid) run(['chown', '-R', `${USER.uid}:${USER.gid}`, home]);
    const env = { PATH: process.env.PATH, HOME: home, XEN, npm_config_update_notifier: 'false' };
    return run(['sh', '-c', `npm run ${script} 2>&1`], { ...USER, env });
  } catch (error) {
    throw new Error(`${error.message}\n${error.stdout}`, { cause: error });
  } finally {
    fs.rmSync(home, { recursive: true, force: true });
  }
}

module.exports = { runLabExample };
