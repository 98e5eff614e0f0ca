// What a caller has started does not keep its place once the caller has gone.
const assert = require('node:assert/strict');
const fs = require('node:fs');
const net = require('node:net');

const { cli, startCli } = require('../support/cli');
const { listening, once, outcome, readAll, sleep, until } = require('../support/helpers');
const { world } = require('../support/world');

describe('when a caller has gone,', () => {
  /** Most of the time goes in waiting for a grace to run out, so the cases run side by side. */
  const runs = [];
  let results;
  before(async function () {
    this.timeout(60_000);
    results = await Promise.allSettled(runs.map(async (run) => run(await host())));
  });
  function together(cases) {
    for (const [title, run] of Object.entries(cases)) {
      const index = runs.push(run) - 1;
      it(title, () => assert.ifError(results[index].reason));
    }
  }
  async function host() {
    const bus = await world.bus();
    const [dom0, guest] = [0, 1].map((id) => world.softwarePlace(bus, id));
    const argo = await bus.open(1);
    const call = (options) =>
      argo.connect({ domain: 0, port: 5555, ...options }).on('error', () => {});
    return { bus, dom0, guest, call };
  }
  const isRunning = (pid) => {
    try {
      return !/\) Z /.test(fs.readFileSync(`/proc/${pid}/stat`, 'latin1'));
    } catch {
      return false;
    }
  };

  describe('exec', () => {
    async function pidFrom(stream) {
      const pid = Number((await once(stream, 'data'))[0]);
      world.after(() => isRunning(pid) && process.kill(pid, 'SIGKILL'));
      return pid;
    }
    /** The script prints the id of a process that should end with the call. */
    const hangsUp =
      (flags, script, leave, options) =>
      async ({ dom0, call }) => {
        await startCli(dom0, [
          ...`exec -l -d 1 --grace 0.2 ${flags}`.split(' '),
          'sh',
          '-c',
          script,
        ]);
        const stream = call(options);
        const pid = await pidFrom(stream);
        await leave(stream);
        stream.destroy();
        await until(() => !isRunning(pid), 'the command to end');
        if (!flags.includes('-k')) return;
        await until(() => pidFrom(call()).catch(() => false));
      };
    const QUIET = 'echo $$; exec sleep 60';
    const ends = (data) => (stream) => once(stream.end(data), 'finish');
    const floods = (stream) => (stream.write(Buffer.alloc(4 << 20)), sleep(300));
    const ONE = '-k --max-connections 1';

    together({
      'frees the place of one that ended its input and then broke off': hangsUp(ONE, QUIET, ends()),
      'does so without -k': hangsUp('--', QUIET, ends()),
      'takes a place that is needed from a command that has input': hangsUp(ONE, QUIET, ends('x')),
      'notices it behind input that the command never reads': hangsUp('-k', QUIET, floods),
      'notices one that closed without a reset': hangsUp(ONE, QUIET, ends(), {
        resetOnDestroy: false,
      }),
      "hangs up on the command's children": hangsUp('-k', 'sleep 60 & echo $!; wait', ends()),
      'kills a command that ignores the hang-up': hangsUp(ONE, `trap "" HUP; ${QUIET}`, () => {}),

      'lets a command finish its work on an input that is complete': async ({ dom0, guest }) => {
        const file = world.file('upload');
        const script = `cat >${file}.part; sleep 2.5; mv ${file}.part ${file}`;
        await startCli(dom0, [...'exec -l -k -d 1 --grace 0.2 sh -c'.split(' '), script]);
        await cli(guest, 'cat --send-only -d 0', { input: 'whole' });
        await until(() => fs.existsSync(file));
        assert.equal(fs.readFileSync(file, 'utf8'), 'whole');
      },
    });
  });

  describe('proxy', () => {
    async function quietTarget(path) {
      const server = net.createServer({ allowHalfOpen: true }, (socket) => {
        socket.on('error', () => {}).write('hello');
        world.after(() => socket.destroy());
      });
      world.after(() => server.close());
      await listening(server, path);
    }
    const served = (call) => until(() => once(call(), 'data').then(Boolean, () => false));
    const localClient =
      (kind) =>
      async ({ bus, guest }) => {
        const server = (await bus.open(0)).createServer({ allowHalfOpen: true });
        await listening(server, { port: 80, partner: 1 });
        const path = world.file('socket');
        const from = kind === 'unix' ? `unix:${path}` : 'tcp:0';
        const { port } = await startCli(guest, `proxy ${from} argo:0:80`);
        const client = net.connect(kind === 'unix' ? { path } : { host: '127.0.0.1', port });
        const [stream] = await once(server, 'connection');
        client.end('ask');
        assert.equal(String(await readAll(stream)), 'ask');
        client.destroy();
        assert.equal(await outcome(stream), 'ECONNRESET');
      };

    together({
      'lets go of the target of a Unix client that ended and then left': localClient('unix'),
      'does so for a TCP client': localClient('tcp'),

      'frees its place although the target reads nothing': async ({ dom0, call }) => {
        const path = world.file('socket');
        await quietTarget(path);
        await startCli(dom0, `proxy --max-connections 1 argo:1:5555 unix:${path}`);
        const stream = call();
        stream.write(Buffer.alloc(4 << 20));
        await sleep(500);
        stream.destroy();
        await served(call);
      },

      'stops waiting for its target': async ({ dom0, call }) => {
        const proxy = await startCli(dom0, `proxy argo:1:5555 unix:${world.file('none')} -w`);
        call().end('ask').destroySoon();
        await proxy.ready(/left before its target was up/);
      },
    });
  });
});
