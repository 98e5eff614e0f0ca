// A socket of the argo-linux driver, steered call by call. Each call returns its result or -errno.
const fs = require('node:fs');

const { addon } = require('../../build/internals');
const { world } = require('../support/world');

const ANY = 0x7ff4;
const [DONTWAIT, NOSIGNAL, PEEK, TRUNC] = [0x40, 0x4000, 2, 0x20];
const request = (number, size) => 0x40005700 + (size << 16) + number;
const words = (...values) => Buffer.from(Uint32Array.from(values).buffer);

class DriverSocket {
  constructor(fd) {
    this.file = new (addon().File)(fd);
    world.after(() => this.close());
  }

  /** `kind` is 'stream' or 'dgram'. */
  static open(kind) {
    const { O_NONBLOCK, O_RDWR } = fs.constants;
    return new DriverSocket(addon().open(`/dev/argo_${kind}`, O_RDWR | O_NONBLOCK));
  }

  /** Not blocking. Throws if it cannot be bound. */
  static bound(kind, port, partner, size) {
    const socket = DriverSocket.open(kind);
    const result = socket.file.setNonBlocking() || socket.bind(port, partner, size);
    if (result < 0) throw new Error(`bind gave ${result}`);
    return socket;
  }

  static listening(port, partner, size) {
    const socket = DriverSocket.bound('stream', port, partner, size);
    socket.file.ioctl(request(7, 4), words(0));
    return socket;
  }

  /** Those of open(2). */
  get flags() {
    const info = fs.readFileSync(`/proc/self/fdinfo/${this.file.fd}`, 'utf8');
    return parseInt(/flags:\s+(\d+)/.exec(info)[1], 8);
  }

  get ownDomain() {
    const id = words(0, 0);
    this.file.ioctl(request(3, 8), id);
    return id.readUInt16LE();
  }

  get isConnected() {
    return this.file.ioctl(request(4, 8), words(0, 0)) === 0;
  }

  bind(port, partner, size) {
    if (size) this.file.ioctl(request(1, 4), words(size));
    return this.file.ioctl(request(2, 8), words(ANY + (partner << 16), port));
  }

  connect({ domain, port }) {
    return this.file.ioctl(request(5, 8), words(port, domain));
  }

  connectError() {
    const error = words(0);
    this.file.ioctl(request(6, 4), error);
    return error.readInt32LE();
  }

  /** Undefined if no SYN is held. */
  accept() {
    const fd = this.file.ioctl(request(8, 8), words(0, 0));
    return fd < 0 ? undefined : new DriverSocket(fd);
  }

  send(data, to) {
    const address = to && words(to.port, to.domain);
    return this.file.send(data, DONTWAIT | NOSIGNAL, address, 0, data.length);
  }

  receive(length = 1 << 20, flags = 0) {
    return this.file.receive(Buffer.alloc(length), DONTWAIT | flags);
  }

  /** From now on, `ready` says whether epoll has reported these events. */
  watchFor(events) {
    this.ready = false;
    this.file.watch(() => {
      this.ready = true;
      this.file.watchFor(0);
    });
    this.file.watchFor(events);
  }

  close() {
    this.file.close();
  }
}

module.exports = { ANY, DriverSocket, PEEK, READABLE: 1, TRUNC, WRITABLE: 2 };
