// The daemon in dom0 and in a guest, for an ordinary user who names no backend.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { cli } = require('../support/cli');
const { ALLOW_ALL, startDaemon } = require('../support/daemon');
const { hash, pattern } = require('../support/helpers');
const { backendSuite } = require('../support/backend-suite');
const { world } = require('../support/world');

describe('the daemon on Xen', () => {
  const { uid } = world.ordinaryUser;
  const [ECHO, OURS] = [7001, 7002];
  let dom0, guest, daemon, peer, user;

  const asUser = ({ socket }) => ({ ...world.ordinaryUser, env: { XEN_ARGO_DAEMON: socket } });
  const serveEcho = async ({ argo, kept, listening }, port, partner) => {
    const echo = (stream) => stream.on('error', () => {}).pipe(stream);
    kept.server = await listening(argo.createServer(echo), { port, partner });
    return kept.server.partners;
  };
  const echoed = ({ argo, hash, pattern, readAll }, to, size) =>
    readAll(argo.connect({ ...to, wait: 30_000 }).end(pattern(size))).then(
      hash,
      (error) => error.code,
    );
  const policy = (name) =>
    `allow user:${uid} connect ${ECHO} ${name}\nallow user:${uid} listen ${OURS} ${name}\n`;

  before(async () => {
    [dom0, guest] = [await world.here(), await world.createDomain({ type: 'pv', name: 'web' })];
    daemon = await startDaemon(dom0, policy('web'), { lasting: true });
    [peer, user] = await Promise.all([
      guest.actor({ lasting: true }),
      dom0.actor({ lasting: true, ...asUser(daemon) }),
    ]);
    await peer.run(serveEcho, ECHO, 0);
  });
  after(async () => {
    await Promise.all([user?.kill(), peer?.kill()]);
    await daemon?.stop();
    await guest?.destroy();
  });

  it("is what 'auto' gives a user, and not root", async () => {
    assert.equal(await user.run(({ argo }) => argo.backend), 'daemon');
    const { stdout } = await cli(dom0, 'doctor', asUser(daemon));
    assert.match(stdout, /privcmd +not used.*The daemon backend works/s);
    const root = await cli(dom0, 'doctor', { env: asUser(daemon).env });
    assert.match(root.stdout, /The xen backend works/);
  });

  it('carries streams both ways, by name, and only where the policy allows', async () => {
    const expected = hash(pattern(1 << 20));
    assert.equal(await user.run(echoed, { host: 'web.argo', port: ECHO }, 1 << 20), expected);
    assert.equal(await user.run(echoed, { domain: 0, port: ECHO }, 1), 'EACCES');
    assert.deepEqual(await user.run(serveEcho, OURS, 'each'), [guest.id]);
    assert.equal(await peer.run(echoed, { domain: 0, port: OURS }, 1 << 20), expected);
  });

  it('answers a plain CONNECT', async () => {
    const ask = ({ require, readAll }, path, line) =>
      readAll(require('node:net').connect(path).end(line)).then(String);
    assert.equal(await user.run(ask, daemon.socket, `CONNECT web ${ECHO}\nhello`), 'OK\nhello');
  });

  it('resets streams when it is killed, and its servers come back', async () => {
    await user.run(async ({ argo, kept, once, outcome }, port) => {
      const stream = argo.connect({ host: 'web.argo', port }).resume();
      kept.outcome = outcome(stream);
      await once(stream, 'connect');
    }, ECHO);
    await daemon.kill();
    assert.equal(await user.run(({ kept }) => kept.outcome), 'ECONNRESET');
    await daemon.start();
    assert.equal(await peer.run(echoed, { domain: 0, port: OURS }, 10), hash(pattern(10)));
  });

  it('refuses no call while a service with `handover` is killed and started again', async () => {
    const port = 7003;
    await daemon.reload(`${policy('web')}allow user:${uid} listen ${port} web\n`);
    const serve = async ({ argo, listening }, port, word) => {
      const server = argo.createServer((stream) => stream.on('error', () => {}).end(word));
      await listening(server, { port, partner: 'each', handover: 120_000 });
    };
    const [old, next] = await Promise.all([0, 1].map(() => dom0.actor(asUser(daemon))));
    await old.run(serve, port, 'old');
    const begin = ({ argo, kept, readAll }, port) => {
      const call = () => readAll(argo.connect({ domain: 0, port, connectTimeout: 0 }));
      (kept.calls ??= []).push(...[1, 2, 3].map(() => call().then(String, ({ code }) => code)));
    };
    const answers = ({ kept }) => Promise.all(kept.calls.splice(0));
    await peer.run(begin, port);
    assert.deepEqual(await peer.run(answers), Array(3).fill('old'));
    old.signal('SIGSTOP');
    await peer.run(begin, port);
    await old.kill();
    await peer.run(begin, port);
    await next.run(serve, port, 'new');
    assert.deepEqual(await peer.run(answers), Array(6).fill('new'));
  });

  it('serves a plain LISTEN and ACCEPT, which see a cut as a reset', async () => {
    await daemon.reload(`${policy('web')}allow user:${uid} listen 80 web\n`);
    await user.run(async ({ kept, once, require }, path) => {
      kept.send = (line) => {
        const socket = require('node:net').connect({ path, allowHalfOpen: true });
        socket.write(line);
        return socket;
      };
      await once((kept.listener = kept.send('LISTEN 80 each\n')), 'data');
    }, daemon.socket);
    const accept = ({ kept }) =>
      new Promise((resolve) => {
        const socket = kept.send('ACCEPT 80\n');
        let text = '';
        socket.on('data', (data) => (text += data)).on('end', () => socket.end('bye'));
        socket.on('error', ({ code }) => (text += code)).on('close', () => resolve(text));
      });
    const call = ({ argo, outcome, readAll }, how) => {
      const stream = argo.connect({ domain: 0, port: 80, connectTimeout: 0 });
      stream.write('hello', () => stream[how]());
      return how === 'end' ? readAll(stream).then(String) : outcome(stream);
    };
    const [whole, answer] = await Promise.all([user.run(accept), peer.run(call, 'end')]);
    assert.match(`${whole} ${answer}`, RegExp(`^OK ${guest.id} \\d+ web\nhello bye$`));
    const [cut] = await Promise.all([user.run(accept), peer.run(call, 'destroy')]);
    assert.match(cut, /\nhelloECONNRESET$/);
    await user.run(({ kept }) => void kept.listener.destroy());
  });

  it('ends what a rule about a name allowed, when the guest is renamed', async () => {
    await user.run(({ kept }) => void kept.server.on('partnerError', () => {}));
    const partners = (count) =>
      user.run(
        ({ kept, until }, count) => until(() => kept.server.partners.length === count),
        count,
      );
    await dom0.sh(`xenstore-write /local/domain/${guest.id}/name other`);
    await partners(0);
    assert.equal(await user.run(echoed, { domain: guest.id, port: ECHO }, 1), 'EACCES');
    await dom0.sh(`xenstore-write /local/domain/${guest.id}/name web`);
    await partners(1);
  });

  it("runs in a guest too, where it carries a user's datagrams", async () => {
    const inGuest = await startDaemon(
      guest,
      `allow user:${uid} listen * 0\nallow user:${uid} connect 53 0\n`,
    );
    const sender = await guest.actor(asUser(inGuest));
    const socket = (await world.open()).createSocket({ port: 53, partner: guest.id });
    socket.on('message', (data, from) => socket.send(data, from));
    const answer = await sender.run(async ({ argo, once }) => {
      const own = argo.createSocket({ partner: 0 });
      const [[data]] = await Promise.all([
        once(own, 'message'),
        own.send('ping', { domain: 0, port: 53 }),
      ]);
      return [argo.backend, argo.domain, String(data)];
    });
    assert.deepEqual(answer, ['daemon', guest.id, 'ping']);
  });

  const hasDriver = fs.existsSync('/modules/xen-argo.ko');
  const withDriver = hasDriver ? it : (title) => it.skip(`${title} (SKIPPED: needs the driver)`);
  withDriver('runs on the driver, where privcmd is closed', async () => {
    const closed = await world.newDomain({ type: 'pv', restricted: true, modules: ['xen-argo'] });
    const onDriver = await startDaemon(closed, policy('0'));
    assert.match(onDriver.running.stderr, /on the driver backend/);
    const [client, root] = await Promise.all([closed.actor(asUser(onDriver)), dom0.actor()]);
    await Promise.all([root.run(serveEcho, ECHO, closed.id), client.run(serveEcho, OURS, 0)]);
    // The driver has no half-close, so the caller ends only when it has had everything back.
    const exchange = async ({ argo, hash, pattern }, to) => {
      const stream = argo.connect(to);
      const chunks = [];
      stream.write(pattern(200_000));
      for await (const chunk of stream) {
        if (Buffer.concat((chunks.push(chunk), chunks)).length === 200_000) break;
      }
      return hash(Buffer.concat(chunks));
    };
    assert.equal(await client.run(exchange, { domain: 0, port: ECHO }), hash(pattern(200_000)));
    assert.equal(
      await root.run(exchange, { domain: closed.id, port: OURS }),
      hash(pattern(200_000)),
    );
  });

  describe("passes the seam's suite as the guest's server", () => {
    backendSuite(async () => (await daemon.reload(ALLOW_ALL), [{ place: guest }, daemon.side]));
  });
});
