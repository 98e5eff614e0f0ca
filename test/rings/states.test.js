// Runs on Xen too, with one domain.
// Every method in every state. A call works, or fails with the error that is listed for it.
const assert = require('node:assert/strict');

const { listening, once, outcome, sleep } = require('../support/helpers');
const { world } = require('../support/world');

const quiet = (emitter) => emitter.on('error', () => {});
const first = (iterable) => Promise.race([iterable[Symbol.asyncIterator]().next(), sleep(1)]);
const closingHandle = (make) => async (argo, at) => {
  const subject = await make(argo, at);
  await argo.close();
  return subject;
};
const after = (make, change) => async (argo, at) => {
  const subject = await make(argo, at);
  await change(subject);
  return subject;
};

/** Rejects with what the callback is given, or with 'waits' if a connecting stream gives nothing. */
const settled = (stream, call) =>
  new Promise((resolve, reject) => {
    call((error) => (error ? reject(error) : resolve()));
    if (stream.connecting) setTimeout(reject, 20, { code: 'waits' });
  });
const NOT_RUNNING = Object.fromEntries(
  ['addPartner', 'removePartner', 'close'].map((method) => [method, 'ERR_SERVER_NOT_RUNNING']),
);
const DESTROYED = { write: 'ERR_STREAM_DESTROYED' };

const ring = (argo, at) => argo.registerRing(at);
const socket = (argo, at) => argo.createSocket(at);
const server = (argo, at) => listening(argo.createServer(quiet), at);
const dialling = (argo, at) => quiet(argo.connect({ ...at, wait: true }));
const streamTo = (handler) => async (argo, at) => {
  await listening(
    argo.createServer({ allowHalfOpen: true }, (stream) => handler(quiet(stream))),
    at,
  );
  const stream = quiet(argo.connect({ ...at, allowHalfOpen: true }));
  await once(stream, 'connect');
  return stream;
};
const connected = streamTo(() => {});

const SUBJECTS = {
  handle: {
    states: { open: (argo) => argo, closed: closingHandle((argo) => argo) },
    calls: (at) => ({
      registerRing: [at],
      sendv: [{ to: at, data: [] }],
      notify: [[at]],
      createSocket: [at],
      createServer: [],
      connect: (argo) => quiet(argo.connect(at)),
      createAgent: [],
      close: [],
    }),
    errors: {
      open: { sendv: 'ECONNREFUSED' },
      closed: {
        registerRing: 'EBADF',
        sendv: 'EBADF',
        notify: 'EBADF',
        createSocket: 'EBADF',
        connect: 'EBADF',
      },
    },
  },
  ring: {
    // Re-registering a live ring has its own test, since it costs the domain one of its rings.
    states: { closed: after(ring, (it) => it.close()), 'of a closed handle': closingHandle(ring) },
    calls: () => ({
      read: [],
      reregister: [],
      ref: [],
      unref: [],
      close: [],
      on: ['readable', assert.fail],
      first,
    }),
    errors: { closed: { reregister: 'EBADF' }, 'of a closed handle': { reregister: 'EBADF' } },
  },
  socket: {
    states: {
      open: socket,
      paused: after(socket, (it) => it.pause()),
      closed: after(socket, (it) => it.close()),
      'of a closed handle': closingHandle(socket),
    },
    calls: (at) => ({
      send: ['x', at],
      address: [],
      pause: [],
      resume: [],
      ref: [],
      unref: [],
      getSendQueueSize: [],
      getSendQueueCount: [],
      end: [],
      removeAllListeners: [],
      close: [],
      first,
    }),
    errors: { closed: { send: 'EBADF' }, 'of a closed handle': { send: 'EBADF' } },
  },
  server: {
    states: {
      new: (argo) => argo.createServer(),
      listening: server,
      closed: after(server, (it) => once(it.close(), 'close')),
      'of a closed handle': closingHandle(server),
    },
    calls: (at) => ({
      listen: (it) => listening(it, at),
      address: [],
      getConnections: [() => {}],
      addPartner: [at.partner],
      removePartner: [at.partner],
      ref: [],
      unref: [],
      close: (it) =>
        new Promise((resolve, reject) => it.close((error) => (error ? reject(error) : resolve()))),
    }),
    errors: {
      new: NOT_RUNNING,
      listening: { listen: 'ERR_SERVER_ALREADY_LISTEN' },
      closed: NOT_RUNNING,
      'of a closed handle': { listen: 'EBADF', ...NOT_RUNNING },
    },
  },
  stream: {
    states: {
      connecting: dialling,
      open: connected,
      ended: after(connected, (it) => once(it.end(), 'finish')),
      'ended by its peer': after(
        streamTo((it) => it.end()),
        (it) => once(it, 'end'),
      ),
      reset: after(
        streamTo((it) => setImmediate(() => it.destroy())),
        outcome,
      ),
      destroyed: after(connected, (it) => it.destroy()),
      'of a closed handle': closingHandle(connected),
    },
    calls: () => ({
      write: (it) => settled(it, (done) => it.write('x', done)),
      // Node never calls back for a stream that was destroyed with no error.
      end: (it) => (it.destroyed && !it.errored ? it.end() : settled(it, (done) => it.end(done))),
      read: [],
      pause: [],
      resume: [],
      setTimeout: [5],
      setKeepAlive: [true],
      setNoDelay: [],
      address: [],
      ref: [],
      unref: [],
      destroySoon: [],
      resetAndDestroy: [],
      destroy: [],
    }),
    errors: {
      connecting: { write: 'waits', end: 'waits' },
      ended: { write: 'ERR_STREAM_WRITE_AFTER_END', end: 'ERR_STREAM_ALREADY_FINISHED' },
      reset: { ...DESTROYED, end: 'ERR_STREAM_DESTROYED' },
      destroyed: DESTROYED,
      'of a closed handle': DESTROYED,
    },
  },
};

describe('every method in every state', () => {
  for (const [name, { states, calls, errors }] of Object.entries(SUBJECTS)) {
    for (const [state, make] of Object.entries(states)) {
      it(`${name}, ${state}`, async () => {
        const failed = {};
        for (const method of Object.keys(calls({}))) {
          const argo = await world.open();
          const at = {
            domain: argo.domain,
            partner: argo.domain,
            port: world.port(),
            size: 256,
            ringSize: 256,
          };
          const subject = await make(argo, at);
          const call = calls(at)[method];
          subject.on('error', (error) => (failed[method] ??= error.code ?? error.stack));
          try {
            await (Array.isArray(call) ? subject[method](...call) : call(subject));
          } catch (error) {
            failed[method] = error.code ?? error.stack;
          }
          await new Promise(setImmediate);
          await argo.close();
        }
        assert.deepEqual(failed, errors[state] ?? {});
      });
    }
  }
});
