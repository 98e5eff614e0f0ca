// Runs the xen-argo command in a domain.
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
function shell(place, line) {
  return place.run('sh', ['-c', line.replaceAll('xen-argo ', `node ${MAIN} `)]);
}

module.exports = { cli, follow, MAIN, shell, startCli };
