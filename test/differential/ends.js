// Sets up the two ends of an exchange in each protocol. `note(name, emitter, events)` records events,
// and an end is `{ writable, readable }`, of which HTTP's client gets the second only later.
const http = require('node:http');
const http2 = require('node:http2');
const net = require('node:net');
const tls = require('node:tls');

const SECURE = require('../support/secure');

const STREAM = ['end', 'finish', 'error', 'close'];
const SOCKET = ['connect', 'ready', 'secureConnect', ...STREAM];
/** Nagle's algorithm would bring a timer into TCP's order of events, and the default size differs. */
const ALIKE = { noDelay: true, highWaterMark: 65536 };

const both = (stream) => ({ writable: stream, readable: stream });

/** Each gives `{ behind, start(ends) }`: a server to feed connections to, and what fills in `ends`. */
const PROTOCOLS = {
  plain(network, note, allowHalfOpen) {
    let current;
    const behind = new net.Server().on('connection', (socket) => (current[1] = both(socket)));
    const start = (ends) => {
      current = ends;
      ends[0] = both(note('client socket', network.connect({ ...ALIKE, allowHalfOpen }), SOCKET));
    };
    return { behind, start, allowHalfOpen };
  },

  tls(network, note, allowHalfOpen) {
    let current;
    const behind = tls.createServer(SECURE.server, (secure) => {
      current[1] = both(note('server', secure, STREAM));
    });
    const start = (ends) => {
      current = ends;
      const options = { ...SECURE.client, ...ALIKE, allowHalfOpen };
      const secure = tls.connect({ ...options, ...network.forTls(options) });
      ends[0] = both(note('client', secure.setNoDelay(true), SOCKET));
    };
    return { behind, start, allowHalfOpen };
  },

  http(network, note) {
    let current;
    const behind = http.createServer((request, response) => {
      note('request in', request, [...STREAM, 'aborted']);
      current[1] = { readable: request, writable: note('response out', response, STREAM) };
      response.sendDate = false;
      response.flushHeaders();
    });
    const agent = new http.Agent({ keepAlive: true });
    agent.createConnection = () => note('client socket', network.connect(ALIKE), SOCKET);
    const start = (ends) => {
      current = ends;
      const request = http.request({ agent, method: 'POST' }, (response) => {
        ends[0].readable = note('response in', response, [...STREAM, 'aborted']);
      });
      ends[0] = { writable: note('request out', request, [...STREAM, 'socket', 'response']) };
      request.flushHeaders();
    };
    return { behind, start, allowHalfOpen: true, stop: () => agent.destroy() };
  },

  http2(network, note) {
    let current, session;
    const events = [...STREAM, 'response', 'aborted'];
    const withSession = (stream, its) => ({ ...both(stream), session: its });
    const behind = http2.createServer().on('stream', (stream) => {
      current[1] = withSession(note('server stream', stream, events), stream.session);
      stream.respond({}, { sendDate: false });
    });
    behind.on('session', (its) => note('server session', its, ['goaway', 'error', 'close']));
    const start = (ends) => {
      current = ends;
      session ??= note(
        'client session',
        http2.connect('http://localhost', { createConnection: () => network.connect(ALIKE) }),
        ['connect', 'goaway', 'error', 'close'],
      );
      if (session.destroyed || session.closed) return;
      const request = session.request({ ':method': 'POST' });
      ends[0] = withSession(note('client stream', request, events), session);
    };
    return { behind, start, allowHalfOpen: false, stop: () => session.destroy() };
  },
};

module.exports = { ALIKE, PROTOCOLS, SOCKET };
