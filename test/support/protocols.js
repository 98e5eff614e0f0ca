// A server and a client for each protocol that must run, unmodified, over our streams.
// `serve(keys)` returns a connection listener. `call(argo, to, keys)` resolves to its answers.
const { once } = require('node:events');
const { text } = require('node:stream/consumers');
const { setTimeout: sleep } = require('node:timers/promises');

const { formatDomain } = require('../..');

const BODY = 'x'.repeat(200_000);
// A pre-shared key needs no certificate.
const TLS = { ciphers: 'PSK+HIGH', maxVersion: 'TLSv1.2', checkServerIdentity: () => {} };
const psk = Buffer.alloc(16, 7);

const feeding = (server) => (stream) => server.emit('connection', stream);
const host = ({ domain, port }) => `${formatDomain(domain)}:${port}`;

const protocols = {
  http: {
    expected: [`${BODY} 1`, `${BODY} 2`, `${BODY} 3`, `${BODY} 1`],
    serve() {
      const server = require('node:http').createServer(async (request, response) => {
        request.socket.uses = (request.socket.uses ?? 0) + 1;
        response.end(`${await text(request)} ${request.socket.uses}`);
      });
      server.keepAliveTimeout = 60_000;
      return feeding(server);
    },
    async call(argo, to) {
      const [kept, single] = [
        argo.createAgent({ keepAlive: true, maxSockets: 1 }),
        argo.createAgent(),
      ];
      const answers = [];
      for (const agent of [kept, kept, kept, single]) {
        const request = require('node:http').request(`http://${host(to)}/`, {
          agent,
          method: 'POST',
        });
        answers.push(await text((await once(request.end(BODY), 'response'))[0]));
      }
      kept.destroy();
      return answers;
    },
  },

  http2: {
    expected: ['a', 'b', BODY],
    serve: () =>
      feeding(require('node:http2').createServer((request, response) => request.pipe(response))),
    async call(argo, to) {
      const session = require('node:http2').connect(`http://${host(to)}`, {
        createConnection: () => argo.connect(to),
      });
      const post = (body) => text(session.request({ ':method': 'POST' }).end(body));
      const answers = await Promise.all(['a', 'b', BODY].map(post));
      session.close();
      await once(session, 'close');
      return answers;
    },
  },

  tls: {
    expected: [BODY],
    serve: () =>
      feeding(
        require('node:tls').createServer({ ...TLS, pskCallback: () => psk }, (secure) =>
          secure.pipe(secure),
        ),
      ),
    async call(argo, to) {
      const options = {
        ...TLS,
        socket: argo.connect(to),
        pskCallback: () => ({ psk, identity: 'test' }),
      };
      const secure = require('node:tls').connect(options).end(BODY);
      // A slow reader: the stream below has ended both ways long before it is done.
      let answer = '';
      for await (const chunk of secure) answer += await sleep(20, chunk);
      return [answer];
    },
  },

  ws: {
    expected: [BODY, 1000],
    serve() {
      const server = require('node:http').createServer();
      const sockets = new (require('ws').WebSocketServer)({ server });
      sockets.on('connection', (socket) => socket.on('message', (data) => socket.send(data)));
      return feeding(server);
    },
    async call(argo, to) {
      const socket = new (require('ws').WebSocket)(`ws://${host(to)}/`, {
        agent: argo.createAgent(),
      });
      await once(socket, 'open');
      socket.send(BODY);
      const [answer] = await once(socket, 'message');
      socket.close(1000);
      return [String(answer), (await once(socket, 'close'))[0]];
    },
  },

  ssh2: {
    expected: ['ran uptime'],
    serve() {
      const { Server, utils } = require('ssh2');
      const hostKeys = [utils.generateKeyPairSync('ecdsa', { bits: 256 }).private];
      const onCommand = (accept, _, { command }) => {
        const channel = accept();
        channel.write(`ran ${command}`);
        channel.exit(0);
        channel.end();
      };
      const server = new Server({ hostKeys }, (client) => {
        client.on('authentication', (attempt) => attempt.accept()).on('error', () => {});
        client.on('session', (accept) => accept().on('exec', onCommand));
      });
      return (stream) => server.injectSocket(stream);
    },
    async call(argo, to) {
      const client = new (require('ssh2').Client)();
      await once(
        client.connect({ sock: argo.connect(to), username: 'test', readyTimeout: 0 }),
        'ready',
      );
      const answer = await text(
        await require('node:util').promisify(client.exec).call(client, 'uptime'),
      );
      await once(client.end(), 'close');
      return [answer];
    },
  },
};

module.exports = { protocols };
