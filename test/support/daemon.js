// Runs `xen-argo daemon` in a domain, and speaks to it as other programs would.
const net = require('node:net');

const { open } = require('../..');
const { follow, MAIN } = require('./cli');
const { until } = require('./helpers');
const { world } = require('./world');

const ALLOW_ALL = 'allow * listen * *\nallow * connect * *\n';

/** Its files are in its own domain. It is killed after the test, unless it is `lasting`. */
async function startDaemon(place, policy = ALLOW_ALL, { lasting = false, wrapper = [] } = {}) {
  const folder = await place.sh('folder=$(mktemp -d) && chmod 755 $folder && echo $folder');
  const [socket, policyFile, auditFile] = ['socket', 'policy', 'audit'].map(
    (name) => `${folder}/${name}`,
  );
  const write = (text) => place.sh(`umask 022; cat > ${policyFile}`, { input: text });
  const words = ['daemon', '--policy', policyFile, '--socket', socket, '--audit', auditFile];
  let running;
  const daemon = {
    socket,
    policyFile,
    /** For a process that is to use it. */
    env: { XEN_ARGO_BACKEND: 'daemon', XEN_ARGO_DAEMON: socket },
    /** For backendSuite(). */
    get side() {
      const choice = JSON.stringify({ backend: 'daemon', daemon: socket });
      const open = `async ({ openBackend }) => (await openBackend(${choice})).backend`;
      return { place, open, carrier: daemon };
    },
    get running() {
      return running;
    },
    async start() {
      const [command, ...args] = [...wrapper, 'node', MAIN, ...words];
      running = follow(place.spawn(command, args, { lasting: true }));
      await running.ready(/listening on/);
    },
    signal: (name) => running.child.kill(name),
    kill(signal = 'SIGKILL') {
      if (!('code' in running)) daemon.signal(signal);
      return running.done;
    },
    async stop() {
      await daemon.kill();
      await place.sh(`rm -rf ${folder}`);
    },
    /** Resolves to what it said of that. */
    async reload(text) {
      await write(text);
      running.stderr = '';
      daemon.signal('SIGHUP');
      await running.ready(/reloaded|stays in force/);
      return running.stderr;
    },
    audit: async () =>
      (await place.sh(`cat ${auditFile}`)).split('\n').filter(Boolean).map(JSON.parse),
    /** A handle in this process, closed after the test. */
    async open() {
      const argo = await open({ backend: 'daemon', daemon: socket });
      world.after(() => argo.close());
      return argo;
    },
    actor: (options) => place.actor({ ...options, env: daemon.env }),
    /** A bare connection that has been sent `text`. `answer` gathers all that comes back. */
    call(text, options) {
      const connection = net.connect({ path: socket, ...options });
      world.after(() => connection.destroy());
      const chunks = [];
      let result = 'clean';
      connection.on('data', (data) => chunks.push(data)).on('error', ({ code }) => (result = code));
      connection.answer = () => Buffer.concat(chunks);
      connection.firstLine = async () =>
        (await until(() => /^.*(?=\n)/.exec(connection.answer())))[0];
      connection.outcome = new Promise((resolve) => connection.on('close', () => resolve(result)));
      if (text) connection.write(text);
      return connection;
    },
  };
  await write(policy);
  if (!lasting) world.after(daemon.stop);
  await daemon.start();
  return daemon;
}

/** One frame of the daemon's protocol. The payload is bytes, or else goes as JSON. */
function frame(type, id = 0, value = 0, payload = Buffer.alloc(0)) {
  const body = Buffer.isBuffer(payload) ? payload : Buffer.from(JSON.stringify(payload));
  return Buffer.concat([Buffer.from(Uint32Array.of(type, id, value, body.length).buffer), body]);
}

module.exports = { ALLOW_ALL, frame, startDaemon };
