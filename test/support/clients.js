// Well-known clients, each given our streams through its own hook, and a server for each.
// `serve(after)` returns a server or a connection listener. `open(on)` returns `ask()`, which gives
// 'pong'; `close()`; and `idle()` where an open client is meant to let the process end.
const { once } = require('node:events');
const http = require('node:http');
const http2 = require('node:http2');
const https = require('node:https');
const { text } = require('node:stream/consumers');
const tls = require('node:tls');

const { DOUBLING } = require('./programs');
const SECURE = require('./secure');

const ignore = () => {};
const pong = (_, response) => response.end('pong');
const keepingAlive = (server) => Object.assign(server, { keepAliveTimeout: 600_000 });

/** Rejects at the first of these events, however early that was. */
function failure(emitter, ...events) {
  const failed = new Promise((_, reject) => {
    for (const event of events) emitter.on(event, (why) => reject(why ?? new Error(event)));
  });
  failed.catch(ignore);
  return failed;
}

function throughAgent(protocol, agent, options) {
  return {
    ask: async () => text((await once(protocol.get({ agent, ...options }), 'response'))[0]),
    idle: ignore,
    close: () => agent.destroy(),
  };
}

function overHttp2(on, headers, body, read) {
  const session = http2.connect('http://localhost', { createConnection: () => on.connect() });
  const [failed, closed] = [failure(session, 'error', 'close'), failure(session, 'close')];
  return {
    ask: () =>
      Promise.race([failed, read(session.request(headers, { endStream: false }).end(body))]),
    idle: () => session.unref(),
    close: () => (session.close(), closed.catch(ignore)),
  };
}

const CLIENTS = {
  http: {
    serve: () => keepingAlive(http.createServer(pong)),
    open: (on) => throughAgent(http, on.agent({ keepAlive: true, maxSockets: 1 })),
  },

  https: {
    serve: () => keepingAlive(https.createServer(SECURE.server, pong)),
    open(on) {
      const agent = new https.Agent({ keepAlive: true, maxSockets: 1 });
      agent.createConnection = () => tls.connect({ ...SECURE.client, socket: on.connect() });
      return throughAgent(https, agent);
    },
  },

  http2: {
    serve: () => http2.createServer(pong),
    open: (on) => overHttp2(on, { ':method': 'POST' }, '', text),
  },

  'a gRPC server': {
    serve(after) {
      const grpc = require('@grpc/grpc-js');
      const server = new grpc.Server();
      const double = (call) =>
        call.on('data', () => call.write('pong')).on('end', () => call.end());
      server.addService(DOUBLING, { double });
      const injector = server.createConnectionInjector(grpc.ServerCredentials.createInsecure());
      after(() => server.forceShutdown());
      return (socket) => injector.injectConnection(socket);
    },
    open(on) {
      const headers = {
        ':method': 'POST',
        ':path': DOUBLING.double.path,
        'content-type': 'application/grpc',
      };
      const read = async (request) => JSON.parse((await text(request)).slice(5));
      return overHttp2(on, headers, '\0\0\0\0\x011', read);
    },
  },

  undici: {
    serve: () => keepingAlive(http.createServer(pong)),
    open(on) {
      const connect = (_, done) => {
        const socket = on.connect().once('error', done);
        socket.once('connect', () => done(null, socket.off('error', done)));
      };
      const client = new (require('undici').Client)('http://localhost', { connect });
      const request = { path: '/', method: 'POST', idempotent: false };
      return {
        ask: async () => (await client.request(request)).body.text(),
        idle: ignore,
        close: () => client.close(),
      };
    },
  },

  ws: {
    serve() {
      const server = http.createServer();
      new (require('ws').WebSocketServer)({ server }).on('connection', (socket) => {
        socket.on('message', () => socket.send('pong'));
      });
      return server;
    },
    open(on) {
      const socket = new (require('ws').WebSocket)('ws://localhost', { agent: on.agent() });
      const [failed, closed] = [failure(socket, 'error', 'close'), failure(socket, 'close')];
      const opened = once(socket, 'open');
      const ask = async () => {
        await opened;
        socket.send('ping');
        return String((await once(socket, 'message'))[0]);
      };
      return {
        ask: () => Promise.race([failed, ask()]),
        close: () => (socket.close(), closed.catch(ignore)),
      };
    },
  },

  'socket.io': {
    serve(after) {
      const server = http.createServer();
      const io = new (require('socket.io').Server)(server);
      io.on('connection', (socket) => socket.on('ask', (answer) => answer('pong')));
      after(() => void io.engine.close());
      return server;
    },
    open(on) {
      const options = { agent: on.agent(), transports: ['websocket'], reconnection: false };
      const socket = require('socket.io-client')('http://localhost', {
        ...options,
        forceNew: true,
      });
      const failed = failure(socket, 'connect_error', 'disconnect');
      return {
        ask: () => Promise.race([failed, socket.emitWithAck('ask')]),
        close: () => void socket.close(),
      };
    },
  },

  ioredis: {
    /** The least of Redis: it takes one command at a time. */
    serve: () => (socket) =>
      socket.on('data', (data) => {
        if (/quit/i.test(data)) socket.end('+OK\r\n');
        else socket.write('+pong\r\n');
      }),
    open(on) {
      const { AbstractConnector, Redis } = require('ioredis');
      class Connector extends AbstractConnector {
        disconnectTimeout = 100;

        connect() {
          return Promise.resolve((this.stream = on.connect()));
        }
      }
      const quiet = { enableReadyCheck: false, disableClientInfo: true, protocol: 2 };
      const redis = new Redis({ Connector, retryStrategy: null, ...quiet });
      const failed = failure(redis, 'error');
      return {
        ask: () => Promise.race([failed, redis.ping()]),
        close: () => redis.quit().catch(ignore),
      };
    },
  },

  mqtt: {
    serve(after) {
      const broker = require('aedes')();
      after(() => new Promise((resolve) => broker.close(resolve)));
      return (socket) => broker.handle(socket);
    },
    open(on) {
      const client = new (require('mqtt').MqttClient)(() => on.connect(), { reconnectPeriod: 0 });
      const failed = failure(client, 'error', 'close');
      const ask = async () => {
        await client.subscribeAsync('news');
        const [[, message]] = await Promise.all([
          once(client, 'message'),
          client.publishAsync('news', 'pong', { qos: 1 }),
        ]);
        return String(message);
      };
      return {
        ask: () => Promise.race([failed, ask()]),
        close: () => Promise.race([client.endAsync(), failed.catch(() => client.end(true))]),
      };
    },
  },
};

module.exports = { CLIENTS };
