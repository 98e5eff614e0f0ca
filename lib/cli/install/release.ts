// The installed copy of the package. Each release has a folder of its own, which is never written to
// again, since a process dies if its addon or its Node is overwritten. A link names the one in use.
import * as fs from 'node:fs';
import { createRequire } from 'node:module';
import { basename, dirname, join } from 'node:path';

import { messageOf } from '../messages';
import { type Changes, digest, runProgram } from './changes';

export const RELEASES = '/usr/local/lib/xen-argo';
export const CURRENT = `${RELEASES}/current`;
export const PACKAGE = join(__dirname, '..', '..');

const ADDONS = ['prebuilds', 'build/Release/xen_argo.node'];
const PARTS = ['package.json', 'dist', 'systemd', 'ssh', ...ADDONS];
const LAUNCHER = `#!/bin/sh
launcher=$(readlink -f "$0")
exec "\${launcher%/*}/node" "\${launcher%/*}/dist/cli/main.js" "$@"
`;
const TRIAL = `try {
  require(process.argv[1]).addon();
} catch ({ message }) {
  console.error(message);
  process.exit(1);
}`;

type Files = [name: string, bytes: Buffer][];

function filesAt(source: string, name: string): Files {
  if (!fs.existsSync(source) || name.endsWith('.d.ts')) return [];
  if (!fs.statSync(source).isDirectory()) return [[name, fs.readFileSync(source)]];
  const entries = fs.readdirSync(source).sort();
  return entries.flatMap((entry) => filesAt(join(source, entry), join(name, entry)));
}

/** A Node that the system updates is linked. Any other is copied, out of its owner's reach. */
function isSystemNode(): boolean {
  return process.execPath.startsWith('/usr/') && fs.statSync(process.execPath).uid === 0;
}

function writeRelease(folder: string, files: Files): void {
  fs.rmSync(folder, { recursive: true, force: true });
  const firstCreated = fs.mkdirSync(folder, { recursive: true })!;
  const node = join(folder, 'node');
  const write = (name: string, bytes: Buffer): void => {
    const mode = ['xen-argo', 'node'].includes(name) ? 0o755 : 0o644;
    fs.mkdirSync(dirname(join(folder, name)), { recursive: true });
    fs.writeFileSync(join(folder, name), bytes, { mode, flush: true });
  };
  try {
    for (const [name, bytes] of files) write(name, bytes);
    if (isSystemNode()) fs.symlinkSync(process.execPath, node);
    else write('node', fs.readFileSync(process.execPath));
    // With no variables, as under systemd.
    runProgram(node, ['-e', TRIAL, join(folder, 'dist/bundle.js')], {});
  } catch (error) {
    fs.rmSync(firstCreated, { recursive: true });
    const problem = `cannot make a working copy of the package and ${process.execPath}`;
    throw new Error(`${problem}, so nothing was changed: ${messageOf(error)}`, { cause: error });
  }
}

/** Copies the package that is running, unless that is installed. Returns the release's folder. */
export function addRelease(changes: Changes): string {
  const require = createRequire(join(PACKAGE, 'package.json'));
  const { version } = require('./package.json') as { version: string };
  const files: Files = [
    ['xen-argo', Buffer.from(LAUNCHER)],
    ...PARTS.flatMap((part) => filesAt(join(PACKAGE, part), part)),
    // The other dependency has only headers for building the addon.
    ...filesAt(dirname(require.resolve('commander')), 'node_modules/commander'),
  ];
  const node = isSystemNode() ? process.execPath : process.version;
  const release = `${RELEASES}/${version}-${digest([node, ...files.flat()])}`;
  const isIntact = files.every(([name, bytes]) => changes.read(join(release, name))?.equals(bytes));
  if (isIntact && changes.targetOf(CURRENT) === release) return release;
  const what = isSystemNode() ? PACKAGE : `${PACKAGE} and ${process.execPath}`;
  changes.make(`copy ${what} to ${release}`, () => {
    writeRelease(changes.file(release), files);
  });
  return release;
}

/** The release before stays, since a command may be starting from it. */
export function switchTo(changes: Changes, release: string): void {
  const before = changes.targetOf(CURRENT);
  if (before === release) return;
  const kept = [CURRENT, release, before ?? ''].map((path) => basename(path));
  const names = changes.has(RELEASES) ? fs.readdirSync(changes.file(RELEASES)) : [];
  changes.link(CURRENT, release);
  for (const name of names) if (!kept.includes(name)) changes.remove(join(RELEASES, name));
}
