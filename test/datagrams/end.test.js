// Runs on Xen too, with two domains. An orderly stop drops no message whose send() has resolved.
const assert = require('node:assert/strict');

const { startCli } = require('../support/cli');
const { startDaemon } = require('../support/daemon');
const { numbered, once, range, sleep, until } = require('../support/helpers');
const { usePair } = require('../support/pair');
const { world } = require('../support/world');

describe('an orderly stop of datagrams', () => {
  const pair = usePair();
  const at = () => ({ port: pair.back.port, partner: pair.to.domain, ringSize: 8192 });

  /** The peer sends numbered lines until one is refused. `accepted()` resolves to how many were not. */
  async function flood() {
    const start = ({ argo, kept, until }, to, port) => {
      const socket = argo.createSocket({ port, partner: to.domain });
      kept.answers = [];
      socket.on('message', (data) => kept.answers.push(parseInt(data)));
      kept.count = 0;
      const sendAll = async () => {
        for (;;) await socket.send(`${kept.count}`.padEnd(99) + '\n', to).then(() => kept.count++);
      };
      kept.refusal = sendAll().catch(({ code }) => code);
      return until(() => kept.count >= 50);
    };
    await pair.peer.run(start, pair.back, pair.to.port);
  }
  async function accepted() {
    const [code, count] = await pair.peer.run(async ({ kept }) => [await kept.refusal, kept.count]);
    assert.equal(code, 'ECONNREFUSED');
    return range(count);
  }

  /** A command gets SIGTERM while messages wait in its ring. */
  async function signalWhenBehind({ child }) {
    child.kill('SIGSTOP');
    await flood();
    child.kill('SIGTERM');
    child.kill('SIGCONT');
  }

  describe('end()', () => {
    let daemon;
    before(
      async () => (daemon = await startDaemon(await world.here(), undefined, { lasting: true })),
    );
    after(() => daemon?.stop());

    for (const [how, open] of [
      ['on rings', () => pair.argo],
      ['through the daemon', () => daemon.open()],
    ]) {
      it(`${how}: gives a slow loop all that was accepted, and sends its answers`, async () => {
        const socket = (await open()).createSocket(at());
        const seen = [];
        await flood();
        const loop = (async () => {
          for await (const { data, from } of socket) {
            await sleep(1);
            await socket.send(data, from);
            seen.push(parseInt(data));
          }
        })();
        await until(() => seen.length > 3);
        await socket.end();
        const atEnd = [...seen];
        assert.deepEqual([atEnd, socket.closed], [await accepted(), true]);
        await loop;
        await pair.peer.run(({ kept, until }) => until(() => kept.answers.length === kept.count));
      });

      it(`${how}: frees the port at once, and waits for a paused reader and a full peer`, async () => {
        const argo = await open();
        const socket = argo.createSocket(at()).pause();
        const seen = [];
        socket.on('message', (data) => seen.push(parseInt(data)));
        await flood();
        const full = pair.argo.createSocket({ partner: argo.domain, ringSize: 48 });
        const sends = range(3).map((i) => socket.send(numbered(i), full.address()));
        const ended = socket.end();
        const all = await accepted();
        await argo.createSocket(at()).end();
        socket.resume();
        await until(() => seen.length === all.length);
        assert.deepEqual([seen, socket.closed], [all, false]);
        full.on('message', () => {});
        await Promise.all([ended, ...sends]);
      });

      it(`${how}: rejects if close() drops what is left`, async () => {
        const socket = (await open()).createSocket(at());
        await flood();
        const ended = assert.rejects(socket.end(), { code: 'ECANCELED' });
        assert.throws(() => socket.addPartner(0), { code: 'EBADF' });
        await Promise.all([socket.close(), ended]);
      });
    }

    describe('ends as soon as', () => {
      const turns = async () => {
        for (let turn = 0; turn < 5; turn++) await new Promise(setImmediate);
      };

      it('the last send that waits is aborted', async () => {
        const socket = pair.argo.createSocket(at());
        const full = pair.argo.createSocket({ partner: pair.argo.domain, ringSize: 48 });
        const abort = new AbortController();
        await socket.send('fills it', full.address());
        const sent = socket.send('waits', full.address(), abort);
        const ended = socket.end();
        await turns();
        assert.equal(socket.closed, false);
        abort.abort();
        await Promise.all([assert.rejects(sent, { name: 'AbortError' }), ended]);
      });

      it('a loop is left with the last message', async () => {
        const socket = pair.argo.createSocket({ partner: pair.argo.domain });
        await socket.send('last', socket.address());
        const ended = socket.end();
        for await (const { data } of socket) {
          await turns();
          assert.deepEqual([String(data), socket.closed], ['last', false]);
          break;
        }
        await ended;
      });
    });

    it("leaves its successor's ring alone when it is killed halfway", async () => {
      const here = await world.here();
      const actor = await here.actor();
      // The unregistered ring stays unreleased only inside a call, so the contract is used.
      await actor.run(({ argo }, { port, partner }) => {
        argo.state.hypervisor.registerRing({ port, partner, size: 8192 }, false).unregister();
      }, at());
      const socket = pair.argo.createSocket(at());
      await actor.kill();
      require('../..').reclaimRings(await world.options());
      await flood();
      assert.equal(parseInt((await once(socket, 'message'))[0]), 0);
    });
  });

  for (const signal of ['SIGTERM', 'SIGINT']) {
    it(`the daemon's ${signal} leaves a paused client all that was accepted`, async () => {
      const daemon = await startDaemon(await world.here());
      const socket = (await daemon.open()).createSocket(at());
      await flood();
      assert.equal((await daemon.kill(signal)).code, 0);
      const seen = [];
      socket.on('message', (data) => seen.push(parseInt(data)));
      await socket.end();
      assert.deepEqual(seen, await accepted());
    });
  }

  it("a client's sends go on through the daemon's restart, each once", async () => {
    const daemon = await startDaemon(await world.here());
    const socket = (await daemon.open()).createSocket(at());
    const sink = pair.argo.createSocket({ partner: pair.argo.domain });
    const seen = [];
    sink.on('message', (data) => seen.push(data.readUInt32LE()));
    let [count, isRestarted] = [0, false];
    const restarted = daemon.kill('SIGTERM').then(daemon.start);
    restarted.then(() => (isRestarted = true));
    do await Promise.all(range(50).map(() => socket.send(numbered(count++), sink.address())));
    while (!isRestarted);
    await sink.end();
    assert.deepEqual(seen, range(count));
  });

  it('cat -u writes all that was accepted, when it is signalled', async () => {
    const words = `cat -u -l -d ${pair.to.domain} -p ${pair.back.port} --ring-size 8192`;
    const cat = await startCli(await world.here(), words);
    await signalWhenBehind(cat);
    const { code, stdout } = await cat.done;
    assert.deepEqual([stdout.split('\n').slice(0, -1).map(Number), code], [await accepted(), 143]);
  });

  it('so does ttcp -u', async () => {
    const words = `ttcp -r -u -d ${pair.to.domain} -p ${pair.back.port} --ring-size 8192`;
    const ttcp = await startCli(await world.here(), words);
    await signalWhenBehind(ttcp);
    const { code, stdout } = await ttcp.done;
    assert.deepEqual([stdout.match(/^\d+(?= +$)/gm).map(Number), code], [await accepted(), 143]);
  });
});
