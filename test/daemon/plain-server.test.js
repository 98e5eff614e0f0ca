// LISTEN and ACCEPT, as a server in any language would use them.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { follow } = require('../support/cli');
const { startDaemon } = require('../support/daemon');
const { exists, once, outcome, readAll, until } = require('../support/helpers');
const { world } = require('../support/world');

const PYTHON = '/usr/bin/python3';
const itIf = (isMet, need) =>
  isMet ? it : (title) => it.skip(`${title} (SKIPPED: needs ${need})`);

describe("the daemon's plain server", () => {
  const POLICY = 'deny * listen * vault\nallow * listen 2-4000000000 *\n';
  let bus, place, daemon, web, vault, port;
  before(async () => {
    bus = await require('xen-argo/testing').createBus();
    await bus.createDomain(5, { name: 'web' });
    await bus.createDomain(6, { name: 'vault' });
    [web, vault] = [await bus.open(5), await bus.open(6)];
    place = world.softwarePlace(bus, 0);
    daemon = await startDaemon(place, POLICY, { lasting: true });
  });
  after(async () => (await daemon.stop(), bus.close()));
  beforeEach(() => (port = world.port()));

  async function listen(domains) {
    const listener = daemon.call(`LISTEN ${port} ${domains}\n`);
    assert.equal(await listener.firstLine(), 'OK');
    return listener;
  }
  const accept = () => daemon.call(`ACCEPT ${port}\n`, { allowHalfOpen: true });
  const dial = (from) => from.connect({ domain: 0, port, connectTimeout: 0, allowHalfOpen: true });
  const ask = (stream, text) => readAll(stream.end(text)).then(String, ({ code }) => code);

  itIf(fs.existsSync(PYTHON), PYTHON)(
    'serves the example in Python, which sees a cut',
    async () => {
      const python = follow(
        place.spawn(PYTHON, [require.resolve('../../examples/plain-server.py')], {
          env: daemon.env,
        }),
      );
      const to = { domain: 0, port: 80, wait: 20_000 };
      const cut = web.connect(to);
      cut.write('half of a quest', () => cut.destroy());
      await until(() => python.stdout === 'web was cut off\n');
      assert.equal(await ask(web.connect(to), 'question'), 'hello web (5): question');
    },
  );

  it('gives each call to one ACCEPT, whichever comes first, and says who calls', async () => {
    await listen('any');
    const gone = accept();
    await once(gone, 'connect');
    await gone.destroy().outcome;
    const [early, first] = [accept(), dial(web)];
    await once(first, 'connect');
    assert.equal(await early.firstLine(), `OK 5 ${first.localPort} web`);

    const second = dial(await bus.open(9));
    const answer = ask(second, 'question');
    assert.equal(await ask(dial(vault), ''), 'ECONNREFUSED');
    assert.equal(second.connecting, true);
    const late = accept();
    await once(late, 'end');
    assert.match(String(late.answer()), /^OK 9 \d+ -\nquestion$/);
    assert.deepEqual([await late.end('answer').outcome, await answer], ['clean', 'answer']);
    first.destroy();
    assert.equal(await early.outcome, 'ECONNRESET');
  });

  it('closes the port with its connection, refuses what waits, and lets the streams go on', async () => {
    const listener = await listen('web');
    const [near, far] = [accept(), dial(web)];
    await near.firstLine();
    const waiting = ask(dial(web), '');
    listener.destroy();
    assert.equal(await waiting, 'ECONNREFUSED');
    near.end('still there');
    assert.equal(await ask(far, ''), 'still there');

    const [next, acceptor] = [await listen('web'), accept()];
    await daemon.call('\n').outcome;
    next.destroy();
    assert.match(await acceptor.firstLine(), /^ERR ECANCELED port \d+ has been closed/);
  });

  it('follows a pattern as guests boot and are renamed, and warns of one that it cannot serve', async () => {
    const listener = await listen('app-*, vault, dom0');
    await until(() => /^OK\nWARN EACCES .*domain 6.*\n$/.test(listener.answer()));
    await bus.createDomain(20, { name: 'app-1' });
    const guest = await bus.open(20);
    await until(() => exists(guest, { domain: 0, port }));
    assert.equal(exists(web, { domain: 0, port }), false);
    const [near, closed] = [accept(), outcome(dial(guest).resume())];
    await near.firstLine();
    await bus.createDomain(20, { name: 'other' });
    assert.deepEqual([await near.outcome, await closed], ['ECONNRESET', 'ECONNRESET']);
  });

  itIf(process.getuid() === 0, 'root')("gives another user's ACCEPT no call", async () => {
    await listen('web');
    const other = await daemon.actor({ wrapper: ['setpriv', '--reuid', '4242'] });
    const steal = ({ require, readAll }, path, port) =>
      readAll(require('node:net').connect(path).end(`ACCEPT ${port}\n`)).then(String);
    assert.match(await other.run(steal, daemon.socket, port), /^ERR EINVAL this user has no /);
  });

  it('says why not, in one line, and goes on serving', async () => {
    await listen('web');
    (await daemon.open()).createSocket({ port: 7, partner: 5 });
    const refusals = {
      [`LISTEN ${port} 9`]: /^ERR EADDRINUSE this user has a LISTEN/,
      'LISTEN 7 web': /^ERR EADDRINUSE /,
      'LISTEN 1 each': /^ERR EACCES .*may not listen on port 1/,
      'LISTEN 8 6': /^ERR EACCES /,
      'LISTEN 0 each': /^ERR EINVAL "the port" must be .* from 1/,
      'LISTEN each 80': /^ERR EINVAL "the port"/,
      'LISTEN 80 99999': /^ERR EINVAL "the domain"/,
      'LISTEN 80': /^ERR EINVAL the first line must be .*LISTEN <port> <domains>/,
      'ACCEPT 80 web': /^ERR EINVAL the first line must be .*ACCEPT <port>/,
      'ACCEPT http': /^ERR EINVAL "the port"/,
      'accept 8\r': /^ERR EINVAL .*"LISTEN 8 <domains>"/,
    };
    for (const [line, expected] of Object.entries(refusals)) {
      const near = daemon.call(`${line}\n`);
      assert.equal(await near.outcome, 'clean', line);
      assert.match(String(near.answer()), expected);
      assert.match(String(near.answer()), /^[ -~]+\n$/);
    }
    accept().end('served');
    assert.equal(await ask(dial(web), ''), 'served');
  });
});
