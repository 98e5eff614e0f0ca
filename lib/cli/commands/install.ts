// The one place where we change a system. docs/deploy.md says what goes where.
import { existsSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';

import type { Command } from 'commander';

import { path as folder } from '../arguments';
import { Changes, runProgram } from '../install/changes';
import { addRelease, CURRENT, PACKAGE, RELEASES, switchTo } from '../install/release';
import { messageOf } from '../messages';
import { print } from '../stdio/output';

interface Options {
  sshd?: boolean;
  root?: string;
  dryRun?: boolean;
}

const UNITS = '/etc/systemd/system';
const DAEMON = 'xen-argo-daemon.service';
const SSHD = 'xen-argo-sshd.service';
/** Each unit, and the target that starts it at boot. */
const TARGETS = {
  'xen-argo-boot.service': 'sysinit.target',
  'xen-argo-setup.service': 'multi-user.target',
  'xen-argo-daemon.socket': 'sockets.target',
  [DAEMON]: 'multi-user.target',
  [SSHD]: 'multi-user.target',
};
type Unit = keyof typeof TARGETS;
const ALL_UNITS = Object.keys(TARGETS) as Unit[];
/** A file of the package, and where it goes. */
const COPIES = [
  ...ALL_UNITS.map((unit) => [`systemd/${unit}`, `${UNITS}/${unit}`] as const),
  ['ssh/20-xen-argo.conf', '/etc/ssh/ssh_config.d/20-xen-argo.conf'] as const,
];
const COMMAND = '/usr/local/bin/xen-argo';
const LAUNCHER = `${CURRENT}/xen-argo`;
const POLICY = '/etc/xen-argo/policy';
const EMPTY_POLICY = '# These rules come first, and then those of policy.d/*.policy.\n';

const bootLink = (unit: Unit): string => `${UNITS}/${TARGETS[unit]}.wants/${unit}`;
const isLive = (changes: Changes): boolean => changes.root === '/';

function begin({ root = '/', dryRun = false }: Options, command: Command): Changes {
  const changes = new Changes(resolve(root), dryRun);
  if (isLive(changes) && !dryRun && process.geteuid?.() !== 0) {
    throw new Error(`${command.name()} needs root. --dry-run shows what it would do`);
  }
  if (isLive(changes) && !existsSync('/run/systemd/system')) {
    throw new Error(`${command.name()} needs systemd, which does not run this system`);
  }
  // Every user must be able to run the command, and none to change it.
  process.umask(0o022);
  if (dryRun) print(['A dry run, which changes nothing. It would:']);
  return changes;
}

function systemctl(changes: Changes, ...words: string[]): void {
  if (!isLive(changes)) return;
  changes.make(`run systemctl ${words.join(' ')}`, () => runProgram('systemctl', words));
}

/** Returns the package's file. */
function saveIfEdited(changes: Changes, source: string, path: string): Buffer {
  const shipped = readFileSync(join(PACKAGE, source));
  changes.saveIfEdited(path, [shipped, changes.read(join(CURRENT, source))]);
  return shipped;
}

/** A restart resets every stream, so the operator chooses its time. */
function noteIfOutdated(unit: Unit, release: string): void {
  const pid = runProgram('systemctl', ['show', '--value', '-p', 'MainPID', unit]);
  if (pid === '0' || readFileSync(`/proc/${pid}/cmdline`, 'utf8').includes(release)) return;
  print([`${unit} runs its old release until "systemctl restart ${unit}" resets its streams.`]);
}

function install(options: Options, command: Command): void {
  const changes = begin(options, command);
  if (options.sshd && isLive(changes) && !existsSync('/usr/sbin/sshd')) {
    throw new Error("--sshd needs OpenSSH's server, and there is no /usr/sbin/sshd");
  }
  const release = addRelease(changes);
  changes.folder(`${POLICY}.d`);
  if (!changes.has(POLICY)) changes.write(POLICY, Buffer.from(EMPTY_POLICY));
  for (const [source, path] of COPIES) changes.write(path, saveIfEdited(changes, source, path));
  switchTo(changes, release);
  // npm's own link must stay in sight, or the next "xen-argo install" would be this release's.
  if (![COMMAND, '/usr/bin/xen-argo'].some((path) => changes.has(path))) {
    changes.link(COMMAND, LAUNCHER);
  }
  const units = ALL_UNITS.filter((unit) => unit !== SSHD || options.sshd);
  for (const unit of units) changes.link(bootLink(unit), `${UNITS}/${unit}`);
  if (changes.count === 0) print([`${release} is installed already.`]);
  systemctl(changes, 'daemon-reload');
  try {
    systemctl(changes, 'start', ...units);
  } catch (error) {
    const advice = 'If "xen-argo doctor" fails, follow its remedy and install again';
    throw new Error(`installed, but not started. ${advice}. ${messageOf(error)}`, { cause: error });
  }
  if (isLive(changes)) for (const unit of [DAEMON, SSHD] as const) noteIfOutdated(unit, release);
}

function uninstall(options: Options, command: Command): void {
  const changes = begin(options, command);
  const units = ALL_UNITS.filter((unit) => changes.has(`${UNITS}/${unit}`));
  if (units.length > 0) systemctl(changes, 'stop', ...units);
  for (const unit of ALL_UNITS) changes.remove(bootLink(unit));
  for (const [source, path] of COPIES) {
    saveIfEdited(changes, source, path);
    changes.remove(path);
  }
  if (changes.targetOf(COMMAND) === LAUNCHER) changes.remove(COMMAND);
  changes.remove(RELEASES);
  if (changes.count === 0) print(['Nothing is installed.']);
  else print(['The policy in /etc/xen-argo and the audit trail in /var/log/xen-argo stay.']);
  systemctl(changes, 'daemon-reload');
}

export function define(command: Command): void {
  if (command.name() === 'uninstall') {
    command.description('stop and remove what install has set up').action(uninstall);
  } else {
    command
      .description('set up the daemon under systemd, or upgrade it')
      .option('--sshd', "also let dom0 reach this guest's sshd")
      .action(install);
  }
  command
    .option('--root <folder>', 'change only files, and under this folder', folder)
    .option('--dry-run', 'say what would be done, and change nothing');
}
