// A stream peer that is steered message by message. It has none of our extensions unless told to.
const { sleep, until } = require('./helpers');

const STREAM = 0x3574526d;
const FLAGS = { DATA: 0, SYN: 1, ACK: 2, RST: 4, FIN: 0x10, CREDIT: 0x20, PING: 0x40, PONG: 0x80 };
/** Version 1, with a window of 64 KiB. */
const OFFER = (1 << 16) | (16 << 24);

class WirePeer {
  constructor(argo, port, to, size) {
    Object.assign(this, { argo, port, to });
    this.ring = argo.registerRing({ port, partner: to.domain, size });
  }

  /** False if the ring there is full. */
  sendRaw(data, type = STREAM) {
    try {
      this.argo.sendv({ to: this.to, fromPort: this.port, type, data });
      return true;
    } catch (error) {
      if (error.code !== 'EAGAIN') throw error;
      return false;
    }
  }

  send(flags, id, data = '') {
    return this.sendRaw([Uint32Array.of(flags, id), Buffer.from(data)]);
  }

  /** Sends segments until the ring there stays full, and returns how many bytes went. */
  async flood(id, size = 30_000) {
    let sent = 0;
    for (let refusals = 0; refusals < 10;) {
      if (this.send(FLAGS.DATA, id, Buffer.alloc(size))) [sent, refusals] = [sent + size, 0];
      else refusals += await sleep(2, 1);
    }
    return sent;
  }

  /** The same peer, for a listener's answers to one client. */
  towards(to) {
    return Object.assign(Object.create(this), { to });
  }

  read() {
    const { data, from } = this.ring.read() ?? {};
    return (
      data && { flags: data.readUInt32LE(), id: data.readUInt32LE(4), data: data.subarray(8), from }
    );
  }

  readAll() {
    const messages = [];
    for (let message; (message = this.read());) messages.push(message);
    return messages;
  }

  next() {
    return until(() => this.read());
  }

  /** Until the other side has taken everything that was sent. */
  async settled() {
    while (!this.argo.notify([this.to])[0].empty) await new Promise(setImmediate);
  }
}

module.exports = { ...FLAGS, OFFER, WirePeer };
