// A handle here and a process in another domain, for the tests that need two domains.
const { listening, once } = require('./helpers');
const { world } = require('./world');

/** Call it in a `describe`. Before each test it fills in the object that it returns. */
function usePair() {
  const pair = {
    /** Starts a server there. Each stream goes to `handler(stream, context)`, which travels as text. */
    async serve(handler, { ringSize, ...options } = {}) {
      const start = ({ argo, kept, listening, ...tools }, source, options, address) => {
        const handle = (0, eval)(`(${source})`);
        kept.server = argo.createServer(options, (stream) => handle(stream, { kept, ...tools }));
        return listening(kept.server, address).then(() => {});
      };
      const address = { port: pair.to.port, partner: pair.argo.domain, ringSize };
      await pair.peer.run(start, String(handler), options, address);
    },

    connect: (options) => pair.argo.connect({ ...pair.to, ...options }),

    async connected(options) {
      const stream = pair.connect(options);
      await once(stream, 'connect');
      return stream;
    },

    /** Starts a server here, for the peer. */
    listen: (...args) =>
      listening(pair.argo.createServer(...args), { port: pair.back.port, partner: pair.to.domain }),
  };

  beforeEach(async () => {
    pair.peer = await world.peer();
    pair.argo = await world.open();
    pair.to = { domain: pair.peer.domain, port: world.port() };
    pair.back = { domain: pair.argo.domain, port: world.port() };
  });
  return pair;
}

const echo = (stream) => stream.on('error', () => {}).pipe(stream);

module.exports = { echo, usePair };
