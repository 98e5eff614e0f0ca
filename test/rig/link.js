// dom0's end of a guest's console: starts processes there through agent.js, and keeps what else is printed.
const { EventEmitter } = require('node:events');
const fs = require('node:fs');
const { PassThrough, Writable } = require('node:stream');
const tty = require('node:tty');

const { encode, readEvents } = require('./lines');

const REPEAT_MS = 500;

/** As much of a ChildProcess as the tests use. */
class RemoteProcess extends EventEmitter {
  stdout = new PassThrough();
  stderr = new PassThrough();

  constructor(send) {
    super();
    this.kill = (signal = 'SIGTERM') => send({ signal });
    this.stdin = new Writable({
      write: (data, _, done) => send({ data: data.toString('base64') }, done),
      final: (done) => send({}, done),
    });
  }

  ended(code, signal) {
    this.stdout.end();
    this.stderr.end();
    setImmediate(() => this.emit('close', code, signal));
  }
}

/** For tiny-init.sh, which cannot read JSON. */
function asScript(command, args) {
  const quote = (word) => `'${String(word).replaceAll("'", "'\\''")}'`;
  return Buffer.from([command, ...args].map(quote).join(' ')).toString('base64');
}

/** Emits 'alive' whenever the agent says so, and 'text' for each line that is not the agent's. */
class Link extends EventEmitter {
  #processes = new Map();
  #lastId = 0;
  #console;
  /** Requests that wait while the agent is hushed. */
  #held;

  constructor({ tiny }) {
    super();
    this.tiny = tiny;
  }

  attach(path) {
    this.#console?.destroy();
    const fd = fs.openSync(path, fs.constants.O_RDWR | fs.constants.O_NOCTTY);
    this.#console = new tty.ReadStream(fd).setRawMode(true);
    const onText = (line) => this.emit('text', line);
    readEvents(this.#console, (event) => this.#dispatch(event), onText).on('error', () => {});
  }

  /** Empties the console both ways, and keeps it so. */
  async hush() {
    this.#held = [];
    await this.#ask(true);
  }

  async resume() {
    await this.#ask(false);
    const requests = this.#held ?? [];
    this.#held = undefined;
    for (const request of requests) this.#write(request);
  }

  spawn(command, args = [], { env, uid, gid } = {}) {
    const id = ++this.#lastId;
    const send = (request, done) => {
      if (this.#held) this.#held.push({ id, ...request });
      else if (this.#processes.has(id)) this.#write({ id, ...request });
      done?.();
    };
    const child = new RemoteProcess(send);
    this.#processes.set(id, child);
    if (!this.#console) this.close();
    send(this.tiny ? { shell: asScript(command, args) } : { command, args, env, uid, gid });
    return child;
  }

  /** The guest is gone, and its processes with it. */
  close() {
    this.#console?.destroy();
    this.#console = this.#held = undefined;
    for (const id of this.#processes.keys()) this.#dispatch({ id, code: null, signal: 'SIGKILL' });
    this.emit('close');
  }

  #write(request) {
    if (this.#console?.writable) this.#console.write(encode(request));
  }

  /** A guest that is still waking may miss the request, so it is repeated. */
  #ask(hush) {
    return new Promise((resolve, reject) => {
      if (!this.#console) throw new Error('the guest is gone');
      const timer = setInterval(() => this.#write({ hush }), REPEAT_MS);
      const settle = (hushed) => {
        if (hushed === !hush) return;
        clearInterval(timer);
        this.off('hushed', settle).off('close', settle);
        if (hushed === hush) resolve();
        else reject(new Error('the guest is gone'));
      };
      this.on('hushed', settle).on('close', settle);
      this.#write({ hush });
    });
  }

  #dispatch({ alive, hushed, id, stream, data, code, signal }) {
    const child = this.#processes.get(id);
    if (alive) {
      this.emit('alive');
    } else if (hushed !== undefined) {
      this.emit('hushed', hushed);
    } else if (stream) {
      child?.[stream].write(Buffer.from(data, 'base64'));
    } else {
      this.#processes.delete(id);
      child?.ended(code, signal);
    }
  }
}

module.exports = { Link };
