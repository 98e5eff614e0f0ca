// Works a backend for backend-suite.js, notes what it calls back, and checks the contract's rules
// of order. Channels and ports are known by their index, and all results travel as JSON.
const { hash, pattern, range, sleep, until } = require('./helpers');

const DATAGRAM_TYPE = 0x6447724d;
const RING_SIZE = 130_992;

class BackendProbe {
  #backend;
  #streams = [];
  #accepted = [];
  #listeners = [];
  #ports = [];
  #violations = [];
  #inside;

  constructor(backend) {
    this.#backend = backend;
    const lease = backend.lifetime.lease(() => lease.end());
  }

  capabilities = () => this.#backend.capabilities;

  /** Returns the rules that were broken. */
  finish() {
    this.#call('lifetime.close', () => this.#backend.lifetime.close());
    return this.#violations;
  }

  listen(port, partner, { refuse, reading = true, echo, size = RING_SIZE } = {}) {
    const failures = [];
    const acceptor = {
      stallTimeout: Infinity,
      accept: (channel) => {
        this.#calledBack('accept');
        if (refuse) return undefined;
        const stream = this.#record({ channel, echo, reading });
        this.#accepted.push(this.#streams.length - 1);
        return stream.sink;
      },
      onFailure: (error) => failures.push(error.code),
    };
    const binding = { port, partner, size };
    const listener = this.#call('listen', () => this.#backend.listen(binding, acceptor));
    return this.#listeners.push({ listener, failures }) - 1;
  }

  unlisten = (index) => this.#call('close', () => this.#listeners[index].listener.close());

  accepted = async () => (await until(() => this.#accepted.length), this.#accepted.shift());

  /** A failure at once is noted as a close, which is what it means to a socket. */
  connect(to, { localPort = 0, reading = true, keepAlive } = {}) {
    const stream = this.#record({ reading });
    const dial = { to, localPort, ringSize: undefined, willRetry: false };
    try {
      stream.channel = this.#call('connect', () => this.#backend.connect(dial, stream.sink));
      if (keepAlive) stream.channel.setKeepAlive(...keepAlive);
    } catch (error) {
      stream.events.push(error.code);
    }
    return this.#streams.length - 1;
  }

  /** Connects so many at once, and returns how many got their own number back. */
  async callMany(to, count) {
    const indexes = range(count).map(() => this.connect(to));
    const echoed = indexes.map(async (index) => {
      await this.write(index, 8, index);
      return (await this.received(index, 8)) === hash(pattern(8, index));
    });
    return (await Promise.all(echoed)).filter(Boolean).length;
  }

  /** Waits for the first event. */
  async describe(index) {
    const { channel, events } = this.#streams[index];
    await until(() => events.length);
    const { remote, localPort, extended, unsent } = channel ?? {};
    const address = remote && { domain: remote.domain, port: remote.port };
    return { first: events[0], remote: address, localPort, extended, unsent };
  }

  /** Starts to write pattern(size, seed) in so many pieces. Returns whether that was done at once. */
  async startWrite(index, size, seed, pieces = 1) {
    const stream = this.#streams[index];
    await until(() => stream.events.length);
    const data = pattern(size, seed);
    const cut = (i) => Math.floor((size * i) / pieces);
    return this.#write(
      stream,
      range(pieces).map((i) => data.subarray(cut(i), cut(i + 1))),
    );
  }

  written = (index) => until(() => !this.#streams[index].owed);

  write = async (index, ...rest) => (await this.startWrite(index, ...rest), this.written(index));

  /** Waits until a write has stopped moving, and returns how much of it is left. */
  async stuck(index) {
    const { channel } = this.#streams[index];
    let before;
    while (channel.unsent !== before) before = await sleep(150, channel.unsent);
    return before;
  }

  shutdown(index) {
    const stream = this.#streams[index];
    if (this.#call('shutdown', () => stream.channel.shutdown())) stream.events.push('shutdown');
  }

  close(index, how) {
    const stream = this.#streams[index];
    stream.isOver = true;
    this.#call('close', () => stream.channel.close(how));
  }

  /** After the end, no method may do anything. */
  misuse(index) {
    const { channel } = this.#streams[index];
    channel.setReading(false);
    channel.setKeepAlive(1, 1);
    channel.write([Buffer.from('late')], 4);
    channel.shutdown();
    channel.close('abort');
  }

  setReading = (index, on) =>
    this.#call('setReading', () => this.#streams[index].channel.setReading(on));

  /** The hash of all that has come, once that is so much. */
  async received(index, size) {
    const stream = this.#streams[index];
    await until(() => stream.size >= size);
    return hash(Buffer.concat(stream.chunks));
  }

  size = (index) => this.#streams[index].size;

  /** The events but for data, once `last` is among them or the channel has closed. */
  async events(index, last) {
    const { events } = this.#streams[index];
    await until(() => events.some((event) => event === last || /^(closed|E[A-Z]+)$/.test(event)));
    return events;
  }

  bind(port, partner, { type = DATAGRAM_TYPE, size = RING_SIZE } = {}) {
    const entry = { fromPort: port, type, messages: [] };
    const keep = (data, from) => entry.messages.push({ data, from });
    const sink = {
      onReadable: (ready) => (this.#calledBack('onReadable'), ready.drain(keep)),
      onFailure: (error) => this.#violations.push(error.message),
    };
    entry.port = this.#call('bind', () => this.#backend.bind({ port, partner, size }, type, sink));
    return this.#ports.push(entry) - 1;
  }

  unbind = (index) => this.#ports[index].port.close();

  setPortReading = (index, on) =>
    this.#call('setReading', () => this.#ports[index].port.setReading(on));

  async read(index) {
    const { data, from } = await until(() => this.#ports[index].port.read());
    return { hash: hash(data), from };
  }

  async messages(index, count) {
    const { messages } = this.#ports[index];
    await until(() => messages.length >= count);
    return messages.map(({ data, from }) => ({ hash: hash(data), from }));
  }

  /** Sends pattern(size, i) for each size. Without `wait` it stops at a full ring. */
  async send(index, to, sizes, wait = true) {
    const { datagrams } = this.#backend;
    const { fromPort, type } = this.#ports[index];
    const route = { ...to, fromPort, type };
    const messages = sizes.map((size, i) => pattern(size, i));
    const [results, all] = [new Int32Array(256), []];
    while (all.length < messages.length) {
      const batch = messages.slice(all.length, all.length + 256);
      const isFull = await new Promise((done) => {
        const onResults = (outcome) => {
          all.push(...outcome);
          if (all.at(-1) !== -require('node:os').constants.errno.EAGAIN) return done(false);
          all.pop();
          if (!wait) return done(true);
          datagrams.whenWritable({ route, resume: () => done(false) }, sizes[all.length]);
        };
        const count = this.#call('trySend', () =>
          datagrams.trySend(route, batch, results, onResults),
        );
        if (count > 0) onResults(results.subarray(0, count));
      });
      if (isFull) break;
    }
    return all;
  }

  /** What stopWaiting() says twice, and whether the waiter was resumed all the same. */
  async withdraw(index, to) {
    const { datagrams } = this.#backend;
    const { fromPort, type } = this.#ports[index];
    let resumed = false;
    const waiter = { route: { ...to, fromPort, type }, resume: () => (resumed = true) };
    this.#call('whenWritable', () => datagrams.whenWritable(waiter, 1));
    const answers = [datagrams.stopWaiting(waiter), datagrams.stopWaiting(waiter)];
    await sleep(50);
    return [...answers, resumed];
  }

  #write(stream, chunks) {
    const size = chunks.reduce((sum, { length }) => sum + length, 0);
    stream.owed = !this.#call('write', () => stream.channel.write(chunks, size));
    return !stream.owed;
  }

  #record(stream) {
    Object.assign(stream, { events: [], chunks: [], size: 0 });
    const on =
      (name, action) =>
      (...args) => {
        this.#calledBack(name);
        if (stream.isOver) this.#violations.push(`${name} after the close`);
        if (stream.events.length === 0 && name !== 'onOpen' && name !== 'onClose')
          this.#violations.push(`${name} before onOpen`);
        action(...args);
      };
    const echo = () => {
      if (stream.echo && !stream.owed && stream.chunks.length)
        this.#write(stream, stream.chunks.splice(0));
    };
    stream.sink = {
      onOpen: on('onOpen', () => {
        stream.events.push('open');
        if (!stream.reading) stream.channel.setReading(false);
      }),
      onData: on('onData', (data) => {
        if (data.length === 0 || stream.events.includes('end'))
          this.#violations.push('data that is empty, or after the end');
        stream.chunks.push(data);
        stream.size += data.length;
        echo();
      }),
      onEnd: on('onEnd', () => stream.events.push('end')),
      onWritten: on('onWritten', () => {
        if (!stream.owed) this.#violations.push('onWritten with no write under way');
        stream.owed = false;
        echo();
      }),
      onShutdown: on('onShutdown', () => stream.events.push('shutdown')),
      onClose: on('onClose', (error) => {
        stream.events.push(error?.code ?? 'closed');
        stream.isOver = true;
      }),
    };
    this.#streams.push(stream);
    return stream;
  }

  #call(name, action) {
    this.#inside = name;
    try {
      return action();
    } finally {
      this.#inside = undefined;
    }
  }

  #calledBack(name) {
    if (this.#inside) this.#violations.push(`${name} from inside ${this.#inside}()`);
  }
}

module.exports = { BackendProbe };
