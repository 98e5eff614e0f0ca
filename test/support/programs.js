// Programs that know nothing of Argo: `node programs.js serve NAME...`, or `call NAME HOST`.
// Each has a port, a server, and a client whose answer is printed as JSON.
const { once } = require('node:events');
const { text } = require('node:stream/consumers');

const SECURE = require('./secure');

const json = { serialize: (value) => Buffer.from(JSON.stringify(value)), deserialize: JSON.parse };
const DOUBLING = {
  double: {
    path: '/test.Doubling/Double',
    requestStream: true,
    responseStream: true,
    requestSerialize: json.serialize,
    requestDeserialize: json.deserialize,
    responseSerialize: json.serialize,
    responseDeserialize: json.deserialize,
  },
};
const listen = (server, port) => once(server.listen(port), 'listening');

const programs = {
  net: {
    port: 8000,
    serve: (port) =>
      listen(
        require('node:net').createServer((socket) => socket.on('error', () => {}).pipe(socket)),
        port,
      ),
    call: (host, port) => text(new (require('node:net').Socket)().connect(port, host).end('echo')),
  },

  express: {
    port: 8001,
    serve(port) {
      const express = require('express');
      const app = express().use(express.json({ limit: '1mb' }));
      app.post('/', (request, response) => response.json([request.ip, request.body.text.length]));
      return listen(app, port);
    },
    async call(host, port) {
      const body = JSON.stringify({ text: 'x'.repeat(300_000) });
      const options = { method: 'POST', headers: { 'content-type': 'application/json' }, body };
      const post = async () => (await fetch(`http://${host}:${port}/`, options)).json();
      return [await post(), await post()];
    },
  },

  fastify: {
    port: 8002,
    serve: (port) =>
      require('fastify')()
        .get('/', (request) => request.ip)
        .listen({ port }),
    async call(host, port) {
      const request = require('node:http').get(`http://${host}:${port}/`);
      return text((await once(request, 'response'))[0]);
    },
  },

  https: {
    port: 8003,
    serve(port) {
      const answer = ({ socket }, response) =>
        response.end(`${socket.remoteAddress} ${(socket.uses = (socket.uses ?? 0) + 1)}`);
      return listen(require('node:https').createServer(SECURE.server, answer), port);
    },
    async call(host, port) {
      const https = require('node:https');
      // From Node 26, a request with its own checkServerIdentity gets a connection of its own.
      const agent = new https.Agent({ keepAlive: true, ...SECURE.client });
      const get = async () => {
        const request = https.get(`https://${host}:${port}/`, { agent });
        return text((await once(request, 'response'))[0]);
      };
      return [await get(), await get()];
    },
  },

  http2: {
    port: 8004,
    serve(port) {
      const answer = (request, response) => request.pipe(response);
      return listen(require('node:http2').createSecureServer(SECURE.server, answer), port);
    },
    async call(host, port) {
      const session = require('node:http2').connect(`https://${host}:${port}`, SECURE.client);
      const answer = await text(session.request({ ':method': 'POST' }).end('x'.repeat(300_000)));
      session.unref();
      return answer.length;
    },
  },

  ws: {
    port: 8005,
    serve(port) {
      const server = new (require('ws').WebSocketServer)({ port });
      server.on('connection', (socket) => socket.on('message', (data) => socket.send(data)));
      return once(server, 'listening');
    },
    async call(host, port) {
      const socket = new (require('ws').WebSocket)(`ws://${host}:${port}/`);
      await once(socket, 'open');
      socket.send('echo');
      const [answer] = await once(socket, 'message');
      socket.close(1000);
      return [String(answer), (await once(socket, 'close'))[0]];
    },
  },

  grpc: {
    port: 8006,
    serve(port) {
      const grpc = require('@grpc/grpc-js');
      const server = new grpc.Server();
      server.addService(DOUBLING, {
        double: (call) => call.on('data', (n) => call.write(2 * n)).on('end', () => call.end()),
      });
      const bind = require('node:util').promisify(server.bindAsync).bind(server);
      return bind(`0.0.0.0:${port}`, grpc.ServerCredentials.createInsecure());
    },
    call(host, port) {
      const grpc = require('@grpc/grpc-js');
      const Client = grpc.makeGenericClientConstructor(DOUBLING, 'Doubling');
      const call = new Client(`${host}:${port}`, grpc.credentials.createInsecure()).double();
      for (const n of [1, 2, 3]) call.write(n);
      return call.end().toArray();
    },
  },

  mqtt: {
    port: 8007,
    serve: (port) => listen(require('node:net').createServer(require('aedes')().handle), port),
    async call(host, port) {
      const client = await require('mqtt').connectAsync(`mqtt://${host}:${port}`);
      await client.subscribeAsync('news');
      const heard = once(client, 'message');
      await client.publishAsync('news', 'echo', { qos: 1 });
      const [, message] = await heard;
      await client.endAsync();
      return String(message);
    },
  },

  ioredis: {
    port: 8008,
    async call(host, port) {
      const redis = new (require('ioredis'))(port, host);
      await redis.set('key', 'x'.repeat(300_000));
      return [(await redis.get('key')).length, await redis.quit()];
    },
  },
};

async function main(role, ...rest) {
  if (role === 'serve') {
    for (const name of rest) await programs[name].serve(programs[name].port);
    return 'serving';
  }
  const { call, port } = programs[rest[0]];
  return call(rest[1], port);
}

if (require.main === module) {
  main(...process.argv.slice(2)).then((answer) => console.log(JSON.stringify(answer)));
}

module.exports = { DOUBLING, programs };
