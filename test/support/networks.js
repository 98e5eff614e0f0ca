// What the net-*.test.js files run on: TCP as the control, and Argo. In a process that has loaded
// xen-argo/register they run on `net` alone, which is Argo there.
const http = require('node:http');
const net = require('node:net');

const { scheduler } = require('../../dist/bundle');
const { listening } = require('./helpers');
const { world } = require('./world');

async function overNet(host, freePort) {
  const port = await freePort();
  return {
    address: host,
    to: { host, port },
    at: { host, port },
    createServer: net.createServer,
    createAgent: (options) => new http.Agent(options),
    connect: (options) => net.connect({ host, port, ...options }),
  };
}

async function freeTcpPort() {
  const server = await listening(net.createServer(), { host: '127.0.0.1', port: 0 });
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}

function argoNetwork(argo, port, asNet = { resetOnDestroy: false }) {
  const to = { host: `1.0.0.${argo.domain}`, port };
  return {
    address: to.host,
    to,
    at: { port: to.port, partner: argo.domain },
    createServer: (options, handler) => argo.createServer({ ...asNet, ...options }, handler),
    createAgent: (options) => argo.createAgent({ ...asNet, ...options }),
    connect: (options) => argo.connect({ ...to, ...asNet, ...options }),
  };
}

function preloadedPort() {
  return Number((process.env.XEN_ARGO_LISTEN = world.port()));
}

const NETWORKS = process.env.XEN_ARGO_TEST_PRELOADED
  ? { 'the preload': () => overNet('1.0.0.0', preloadedPort) }
  : {
      TCP: () => overNet('127.0.0.1', freeTcpPort),
      Argo: async () => argoNetwork(await world.open(), world.port()),
    };

function withTools(bare) {
  const track = (socket) => (world.after(() => void socket.destroy()), socket);
  const connected = [];
  const note = (socket) => (connected.push(socket), socket);
  return {
    ...bare,
    connected,
    connect: (options) => note(track(bare.connect(options))),
    /** `handler` may be a server that is fed the connections. */
    serve(handler, options = {}) {
      const server = bare.createServer(options, (socket) => {
        if (handler instanceof net.Server) handler.emit('connection', track(socket));
        else handler(track(socket));
      });
      world.after(() => void (server.listening && server.close()));
      return listening(server, bare.at);
    },
    /** It ignores the URL's host, so a client that ignored it could reach only localhost. */
    agent(options) {
      const agent = bare.createAgent(options);
      const create = agent.createConnection.bind(agent);
      agent.createConnection = (request, done) => note(create({ ...request, ...bare.to }, done));
      world.after(() => agent.destroy());
      return agent;
    },
  };
}

/** Describes the same tests for each network. `it` is filled in before each test. */
function onEachNetwork(title, define) {
  for (const [name, make] of Object.entries(NETWORKS)) {
    describe(`${title}, on ${name}`, () => {
      const network = { name };
      beforeEach(async () => Object.assign(network, withTools(await make())));
      define(network);
    });
  }
}

/** Resolves, a moment after `close`, to the events that came, with each error's code. */
function story(socket, ...more) {
  const events = [];
  for (const name of ['connect', 'ready', 'end', 'finish', ...more]) {
    socket.on(name, () => events.push(name));
  }
  socket.on('error', (error) => events.push(error.code));
  return new Promise((resolve) => {
    socket.once('close', (hadError) => {
      events.push(hadError ? 'close with error' : 'close');
      setTimeout(resolve, 5, events);
    });
  });
}

/** For this test, multiplies the library's waits of a second or more. */
function scaleLongWaits(factor) {
  const after = scheduler.after.bind(scheduler);
  scheduler.after = (ms, action) => after(ms >= 1000 ? ms * factor : ms, action);
  world.after(() => delete scheduler.after);
}

module.exports = { argoNetwork, onEachNetwork, scaleLongWaits, story, withTools };
