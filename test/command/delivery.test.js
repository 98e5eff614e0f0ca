// Status 0 means that the program at the other end has taken every byte.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { shell, startCli, startShell } = require('../support/cli');
const { startDaemon } = require('../support/daemon');
const { hash, listening, once, outcome, pattern, readAll } = require('../support/helpers');
const { ACK, FIN, OFFER, WirePeer } = require('../support/wire-peer');
const { world } = require('../support/world');

const SIZE = 200_000;

for (const way of ['directly', 'through the daemon']) {
  describe(`the status of a command, ${way},`, () => {
    let bus, dom0, guest, daemons, file;
    beforeEach(async () => {
      bus = await world.bus();
      [dom0, guest] = [0, 1].map((id) => world.softwarePlace(bus, id));
      daemons =
        way === 'directly' ? [] : await Promise.all([dom0, guest].map((at) => startDaemon(at)));
      fs.writeFileSync((file = world.file('input')), pattern(SIZE));
    });
    const inDomain = (id) => ({ env: daemons[id]?.env });
    const open = (id) => daemons[id]?.open() ?? bus.open(id);
    const call = (line) => shell(guest, `xen-argo ${line}`, inDomain(1));
    async function listen(line) {
      const running = startShell(dom0, `exec xen-argo ${line}`, inDomain(0));
      await running.ready(/listening/);
      return running;
    }
    /** Each row has a port of its own: the listener, its caller, their statuses, and the caller's output. */
    async function expect(rows) {
      const run = async ([listener, caller], i) => {
        const withPort = (line) => line.replace(' ', ` -p ${i + 1} `);
        const server = await listen(withPort(listener));
        const { code, stdout } = await call(withPort(caller));
        return [listener, caller, (await server.done).code, code, stdout];
      };
      assert.deepEqual(await Promise.all(rows.map(run)), rows);
    }

    it('is 1 if the other end meets a full disk', () =>
      expect([
        ['cat -l -d 1 </dev/null >/dev/full', `cat -d 0 <${file}`, 1, 1, ''],
        ['ttcp -r -d 1 >/dev/full', 'ttcp -t -s -n 1 0', 1, 1, ''],
      ]));

    it('is 1, after all of the output, if the program under exec fails or leaves input unread', () => {
      const exec = (script) => `exec -l -d 1 sh -c '${script}'`;
      return expect([
        [exec('wc -c; exit 3'), `cat -d 0 <${file}`, 3, 1, `${SIZE}\n`],
        [exec('echo early; exec >&-; sleep 0.3; exit 3'), 'cat -d 0 </dev/null', 3, 1, 'early\n'],
        [exec('wc -c >/dev/null; exit 3'), `cat -d 0 --send-only <${file}`, 3, 1, ''],
        [
          exec('read go; echo both; exit 3'),
          "exec -d 0 sh -c 'echo go; cat >/dev/null; exit 4'",
          3,
          4,
          '',
        ],
        [exec('read line; sleep 0.2'), "exec -d 0 printf 'one\\ntwo\\n'", 0, 1, ''],
      ]);
    });

    if (way === 'directly') {
      it('is 0 whichever end waits for the end of the other', () =>
        expect([
          [
            "exec -l -d 1 sh -c 'exec cat >/dev/null'",
            `cat -d 0 --no-shutdown </dev/null`,
            0,
            0,
            '',
          ],
          [
            `exec -l -d 1 head -c ${SIZE} >/dev/null`,
            `cat -d 0 --no-shutdown <${file} >/dev/null`,
            0,
            0,
            '',
          ],
          ['cat -l -d 1 --recv-only >/dev/null', `cat -d 0 --send-only <${file}`, 0, 0, ''],
          ['exec -l -d 1 echo one', 'cat -d 0 --recv-only', 0, 0, 'one\n'],
        ]));

      it('comes from the far side of a proxy between two Argo ports', async () => {
        await startCli(dom0, 'proxy argo:1:1 argo:0:2');
        await startCli(dom0, [...'exec -l -k -d 0 -p 2 sh -c'.split(' '), 'exit $(cat)']);
        const statusOf = async (input) =>
          (await shell(guest, 'xen-argo cat -d 0 -p 1', { input })).code;
        assert.deepEqual(await Promise.all(['0', '', '3'].map(statusOf)), [0, 0, 1]);
      });

      it('needs no receipt from a peer of version 1', async () => {
        const peer = new WirePeer(await bus.open(0), 5555, { domain: 1 });
        const result = shell(guest, 'xen-argo cat -d 0', { input: 'data' });
        const { id, from } = await peer.next();
        for (const flags of [ACK | OFFER, FIN]) peer.towards(from).send(flags, id);
        assert.equal((await result).code, 0);
        assert.deepEqual(
          peer.readAll().map(({ flags }) => flags),
          [0, FIN],
        );
      });

      it('is a reset for a caller that asks for no receipt', async () => {
        await listen("exec -l -d 1 sh -c 'echo output; exit 3'");
        const [stream, chunks] = [(await open(1)).connect({ domain: 0, port: 5555 }), []];
        const result = await outcome(stream.on('data', (data) => chunks.push(data)));
        assert.deepEqual([chunks.join(''), result], ['output\n', 'ECONNRESET']);
      });
    } else {
      it('is 0 once a client of the CONNECT line has the data', async () => {
        const server = await listen(`cat -l -d 1 <${file}`);
        const client = daemons[1].call('CONNECT 0 5555\n');
        assert.deepEqual([await client.outcome, (await server.done).code], ['clean', 0]);
        assert.equal(hash(client.answer().subarray(3)), hash(pattern(SIZE)));
      });
    }

    it('follows what a server of the library reads, though that has ended its side', async () => {
      const server = (await open(0)).createServer({ allowHalfOpen: true });
      await listening(server, { port: 5555, partner: 1 });
      const statusWith = async (serve) => {
        const result = call(`cat -d 0 <${file}`);
        const [stream] = await once(server, 'connection');
        await serve(stream.end());
        return (await result).code;
      };
      const leave = (stream) => once(stream, 'readable').then(() => stream.destroy());
      assert.deepEqual([await statusWith(readAll), await statusWith(leave)], [0, 1]);
    });
  });
}
