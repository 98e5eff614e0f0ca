const { once } = require('node:events');

const { encode, readEvents } = require('../rig/lines');

/** Another Node process with an open handle, in this domain or another. */
class Actor {
  #calls = new Map();
  #lastId = 0;
  #stderr = '';

  constructor(child) {
    this.child = child;
    child.stdin.on('error', () => {});
    child.stderr.on('data', (data) => (this.#stderr += data));
    readEvents(child.stdout, ({ id, value, error }) => {
      const call = this.#calls.get(id);
      this.#calls.delete(id);
      if (error) call.reject(Object.assign(new Error(), error));
      else call.resolve(value);
    });
    this.exited = once(child, 'close').then(([code, signal]) => {
      this.dead = true;
      for (const { reject } of this.#calls.values()) reject(this.#death());
      return signal ?? code;
    });
  }

  /**
   * Runs `action(context, ...args)` there. It travels as text, so it can use only its arguments.
   * The context has `argo`, `library`, `require`, the helpers, and `kept` to keep things in.
   */
  run(action, ...args) {
    const result = new Promise((resolve, reject) => {
      if (this.dead) throw this.#death();
      const id = ++this.#lastId;
      this.#calls.set(id, { resolve, reject });
      this.child.stdin.write(encode({ id, source: String(action), args }));
    });
    // A test may kill the actor and never await this.
    result.catch(() => {});
    return result;
  }

  signal(name) {
    this.child.kill(name);
  }

  kill() {
    if (!this.dead) this.signal('SIGKILL');
    return this.exited;
  }

  #death() {
    return new Error(`the actor has exited. Its stderr: ${this.#stderr}`);
  }
}

module.exports = { Actor };
