// node trace.js tcp|argo|preload FIRST COUNT: runs those seeds' programs, and prints what each object
// saw, as a line of JSON for each seed.
const { AsyncLocalStorage } = require('node:async_hooks');
const { createHash } = require('node:crypto');
const net = require('node:net');
const { setImmediate: nextTurn, setTimeout: sleep } = require('node:timers/promises');

const { listening, pattern } = require('../support/helpers');
const { ALIKE, PROTOCOLS, SOCKET } = require('./ends');
const { programFor } = require('./program');

const context = new AsyncLocalStorage();
const SOURCE = pattern(500_000);
const QUIET_TURNS = 12;

async function openNetwork(name) {
  if (name === 'argo') {
    const argo = await require('xen-argo').open();
    const asNet = { resetOnDestroy: false };
    const to = { domain: argo.domain, port: 80 };
    const connect = (options) => argo.connect({ ...to, ...asNet, ...options });
    return {
      serve: (options) =>
        listening(argo.createServer({ ...asNet, ...options }), { ...to, partner: to.domain }),
      connect,
      forTls: (options) => ({ socket: connect(options) }),
    };
  }
  const to = name === 'tcp' ? { host: '127.0.0.1' } : { host: '1.0.0.0', port: 80 };
  const connect = (options) => net.connect({ ...to, ...options });
  return {
    async serve(options) {
      const server = await listening(net.createServer(options), {
        ...to,
        port: name === 'tcp' ? 0 : 80,
      });
      to.port = server.address().port;
      return server;
    },
    connect,
    forTls: (options) => (process.env.TLS_OVER_SOCKET ? { socket: connect(options) } : to),
  };
}

class Run {
  /** For each object its lines, and for each reader a digest of its bytes. */
  lines = {};
  #digests = {};
  #exchange = 0;
  #step = 'start';
  #activity = 0;
  #ends;
  #reaction;
  #reactedTo;
  #isOver = false;
  /** After an uncaught exception, Node leaves the waiting ticks to whichever callback comes next. */
  #thrownIn;

  /** A line says what happened, in which async context, and whether ticks and promises had run. */
  record(name, what) {
    if (this.#isOver) return;
    this.#activity++;
    const lines = (this.lines[name] ??= Object.assign([], { ticks: 0, promises: 0 }));
    const waiting = `${lines.ticks ? ', a tick waits' : ''}${lines.promises ? ', a promise waits' : ''}`;
    const line = `${this.#step}: ${what} in ${context.getStore()}${this.#thrownIn === this.#step ? '' : waiting}`;
    // Where a stream is cut into chunks is no part of its contract.
    const isMore = what === 'data' && lines.at(-1)?.startsWith(`${this.#step}: ${what} `);
    if (!isMore) lines.push(line);
    lines.ticks++;
    lines.promises++;
    process.nextTick(() => lines.ticks--);
    queueMicrotask(() => lines.promises--);
  }

  note = (kind, emitter, events) => {
    const name = /socket|session/.test(kind) ? kind : `${kind} ${this.#exchange}`;
    emitter.noted = name;
    for (const event of events) {
      // Node can close an HTTP/2 session twice, when a reset crosses its last write.
      emitter[event === 'close' && /session/.test(kind) ? 'once' : 'on'](event, (value) => {
        this.record(name, event === 'error' ? `error ${value.code}` : event);
        this.#react(emitter, event);
      });
    }
    return emitter;
  };

  async run(network, { protocol, allowHalfOpen, exchanges }) {
    const sockets = [];
    const kit = PROTOCOLS[protocol](network, this.note, allowHalfOpen);
    const options = { ...ALIKE, allowHalfOpen: kit.allowHalfOpen };
    const server = await context.run('listen', () => network.serve(options));
    server.on('connection', (socket) => {
      sockets.push(this.note('server socket', socket, SOCKET));
      this.record('server socket', 'connection');
      kit.behind.emit('connection', socket);
    });
    for (const [number, steps] of exchanges.entries()) {
      const ends = (this.#ends = []);
      [this.#exchange, this.#step] = [number, `${number}.start`];
      context.run(this.#step, kit.start, ends);
      await this.#rest();
      for (const { readable } of ends) if (readable) this.#read(readable);
      const last = [0, 1].map((side) => ({ side, actions: [{ name: 'resume' }, { name: 'end' }] }));
      for (const [i, step] of [...steps, ...last].entries())
        await this.#take(step, `${number}.${i}`);
    }
    for (const [name, digest] of Object.entries(this.#digests)) {
      this.lines[name].push(`bytes: ${digest.digest('hex')}`);
    }
    this.#isOver = true;
    kit.stop?.();
    for (const end of [...sockets, ...this.#ends.map(({ writable }) => writable)]) end.destroy();
    await new Promise((resolve) => server.close(resolve));
    await this.#rest();
    return this.lines;
  }

  #read(readable) {
    const digest = (this.#digests[readable.noted] = createHash('md5'));
    this.lines[readable.noted] ??= Object.assign([], { ticks: 0, promises: 0 });
    readable.on('data', (data) => {
      if (!this.#isOver) digest.update(data);
      this.record(readable.noted, 'data');
      this.#react(readable, 'data');
    });
  }

  async #take({ side, actions, reaction, bulk }, number) {
    this.#step = number;
    this.#reaction = reaction;
    const [end, other] = [this.#ends[side], this.#ends[1 - side]];
    if (!end) return;
    if (!bulk) context.run(number, () => this.#act(end, actions));
    else if (other?.readable?.readableFlowing && this.#isOpen(end) && this.#isOpen(other)) {
      // Whether it is done at once depends on the size of a kernel's buffers.
      await new Promise((resolve) => end.writable.write(SOURCE.subarray(0, bulk), resolve));
    }
    await this.#rest();
  }

  #isOpen({ writable, readable }) {
    return !writable.writableEnded && !writable.destroyed && !readable?.destroyed;
  }

  #react(emitter, event) {
    const reaction = this.#reaction;
    const end = this.#ends[reaction?.side];
    if (reaction?.on !== event || ![end?.readable, end?.writable].includes(emitter)) return;
    [this.#reaction, this.#reactedTo] = [undefined, event];
    this.#act(end, reaction.actions);
  }

  #act(end, actions) {
    const { writable, readable, session } = end;
    const write = (size) => {
      if (writable.writableEnded || this.#isOver) return;
      // Which write to a peer that has gone fails depends on how fast its reset travels.
      if (this.#peerIsGone(end) && this.lines.late?.at(-1) === this.#step) return;
      if (this.#peerIsGone(end)) (this.lines.late ??= []).push(this.#step);
      writable.write(SOURCE.subarray(size, 2 * size), (error) => {
        this.record(writable.noted, `written ${error?.code ?? 'well'}`);
        this.#react(writable, 'written');
      });
    };
    for (const [i, { name, size, count }] of actions.entries()) {
      const later = { tick: process.nextTick, promise: queueMicrotask, immediate: setImmediate }[
        name
      ];
      if (later) return void later(() => this.#act(end, actions.slice(i + 1)));
      if (name === 'write') write(size);
      else if (name === 'cork') {
        writable.cork();
        for (let left = count; left > 0; left--) write(1 + (size % 100));
        writable.uncork();
      } else if (name === 'throw') {
        this.#thrownIn = this.#step;
        throw Object.assign(new Error('on purpose'), {
          about: writable.noted,
          on: this.#reactedTo,
        });
      } else if (name === 'destroy') {
        end.isGone = true;
        (count % 2 && session ? session : writable).destroy();
      } else if (name === 'end') writable.writableEnded || writable.end();
      else readable?.[name]();
    }
  }

  #peerIsGone(end) {
    return this.#ends.some((other) => other !== end && other.isGone);
  }

  async #rest() {
    for (let before; before !== this.#activity;) {
      before = this.#activity;
      for (let turn = 0; turn < 2 * QUIET_TURNS; turn++)
        await (turn === QUIET_TURNS ? sleep(2) : nextTurn());
    }
  }
}

async function main([name, first, count]) {
  const network = await openNetwork(name);
  let run;
  process.on('uncaughtException', (error) => {
    if (!error.about) throw error;
    // Whether Node still has a write's context by now depends on whether it was done at once.
    const store = error.on === 'written' ? 'a write' : context.getStore();
    context.run(store, () => run.record(`exceptions of ${error.about}`, 'uncaught'));
  });
  for (let seed = Number(first); seed < Number(first) + Number(count); seed++) {
    console.log(JSON.stringify(await (run = new Run()).run(network, programFor(seed))));
  }
}

main(process.argv.slice(2));
