// A ring of real messages, garbled. The reader must agree with a plain parser, byte for byte.
const assert = require('node:assert/strict');

const { RingReader } = require('../../build/internals');
const { clearCode, garble, oddWord, pick, randomBytes } = require('./damage');

const HEADER = 64;
const footprint = (length) => 16 + Math.ceil(length / 16) * 16;

function parse(ring, rx, tx) {
  const size = ring.length;
  const twice = Buffer.concat([ring, ring]);
  const messages = [];
  if (tx % 16 !== 0 || tx >= size) return [messages, 'EBADMSG'];
  for (let at = rx; at !== tx;) {
    const total = twice.readUInt32LE(at);
    if (total < 16 || total > (tx - at + size) % size) return [messages, 'EBADMSG'];
    const source = [twice.readUInt32LE(at + 4), twice.readUInt16LE(at + 8)];
    messages.push([...source, twice.readUInt32LE(at + 12), twice.subarray(at + 16, at + total)]);
    at = (at + footprint(total - 16)) % size;
  }
  return [messages, 'read'];
}

function readAll(reader) {
  const messages = [];
  try {
    while (reader.peek()) {
      messages.push([reader.fromPort, reader.fromDomain, reader.type, reader.copyPooled()]);
      reader.advance();
      assert.ok(messages.length < reader.size / 16, 'it goes round and round');
    }
    return [messages, 'read'];
  } catch (error) {
    return [messages, clearCode(error)];
  }
}

module.exports = (random) => {
  const size = 16 * pick(random, [3, 4, 16, 64, 600]);
  const memory = Buffer.alloc(HEADER + size);
  const ring = memory.subarray(HEADER);
  const reader = new RingReader(memory, { domain: 0, port: 1 });
  let tx = 0;
  // The first rounds are sound, and leave the reader somewhere in the ring.
  for (let sound = random(4); ; sound--) {
    const rx = tx;
    for (let free = size, length; footprint((length = random(size) >> random(8))) < free;) {
      const message = randomBytes(random, 16 + length);
      message.writeUInt32LE(message.length);
      message.copy(ring, 0, message.copy(ring, tx));
      tx = (tx + footprint(length)) % size;
      free -= footprint(length);
    }
    memory.writeUInt32LE(tx, 4);
    if (sound === 0) {
      garble(random, memory);
      if (random(3) === 0) memory.writeUInt32LE(oddWord(random), pick(random, [4, HEADER + rx]));
    }
    const expected = parse(ring, rx, memory.readUInt32LE(4));
    assert.deepEqual(readAll(reader), expected);
    if (sound === 0) return expected[1];
  }
};
