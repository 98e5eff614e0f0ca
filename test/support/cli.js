// Runs the xen-argo command in a domain.
const { spawnSync } = require('node:child_process');

const { until } = require('./helpers');

const MAIN = 'dist/cli/main.js';

/** Resolves to `{ code, signal, stdout, stderr }`. */
function cli(place, words, options) {
  return place.run('node', [MAIN, ...split(words)], options);
}

function split(words) {
  return Array.isArray(words) ? words.map(String) : words.split(' ');
}

/** Follows a running child. `ready` waits for text on either output, and `done` for its end. */
function follow(child) {
  const running = { child, stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'])
    child[name].on('data', (data) => (running[name] += data.toString('latin1')));
  child.stdin.on('error', () => {});
  running.done = new Promise((resolve) =>
    child.on('close', (code) => resolve(Object.assign(running, { code }))),
  );
  running.ready = (pattern) =>
    until(() => {
      const found = pattern.exec(running.stderr + running.stdout);
      if (!found && 'code' in running)
        throw new Error(`it exited with ${running.code}: ${running.stderr}`);
      return found;
    }, String(pattern));
  return running;
}

/** Starts a listening command, and waits until it says so. `port` is the one it names. */
async function startCli(place, words, options) {
  const running = follow(place.spawn('node', [MAIN, ...split(words)], options));
  running.port = Number((await running.ready(/listening on (?:port )?(\d*)/))[1]);
  return running;
}

/** Runs a shell line in which `xen-argo` is the command. */
function shell(place, line, options) {
  return place.run('sh', shellArguments(line), options);
}

/** Starts such a line, and follows it. */
function startShell(place, line, options) {
  return follow(place.spawn('sh', shellArguments(line), options));
}

function shellArguments(line) {
  return ['-c', line.replaceAll('xen-argo ', `node ${MAIN} `)];
}

/** `it`, or a skip that names what is missing. */
function needing(...programs) {
  const missing = programs.find((name) => spawnSync('sh', ['-c', `command -v ${name}`]).status);
  return missing ? (title) => it.skip(`${title} (SKIPPED: needs ${missing})`) : it;
}

module.exports = { cli, follow, MAIN, needing, shell, startCli, startShell };
