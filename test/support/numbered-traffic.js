// Numbered stream bytes and datagrams, of which any gap, repeat or change shows.
const { numbered, sleep } = require('./helpers');

const BURST = 16;

/** Sends on both until `stop()`, and checks what the other end sends in the same way. */
function numberedTraffic(stream, socket, to) {
  const state = { bytes: 0, datagrams: 0, faults: [] };
  const fault = (what) => state.faults.length < 10 && state.faults.push(String(what));
  const cycle = Buffer.from(Array.from({ length: 251 * 1100 }, (_, i) => i % 251));
  let isOn = true;

  stream.on('error', fault).on('data', (data) => {
    for (let at = 0; at < data.length; at += 65_536) {
      const [piece, from] = [data.subarray(at, at + 65_536), (state.bytes + at) % 251];
      if (!piece.equals(cycle.subarray(from, from + piece.length)))
        fault(`bytes at ${state.bytes}`);
    }
    state.bytes += data.length;
  });
  socket.on('error', fault).on('message', (data) => {
    if (data.readUInt32LE() !== state.datagrams) fault(`datagram ${state.datagrams}`);
    state.datagrams = data.readUInt32LE() + 1;
  });

  async function send() {
    const sent = { bytes: 0, datagrams: 0 };
    for (let turn = 0; isOn; turn++) {
      const block = cycle.subarray(sent.bytes % 251).subarray(0, 1 + ((turn * 7919) % 40_000));
      sent.bytes += block.length;
      const sends = Array.from({ length: BURST }, () =>
        socket.send(numbered(sent.datagrams++, 200), to),
      );
      await Promise.all([new Promise((resolve) => stream.write(block, resolve)), ...sends]).catch(
        fault,
      );
      await sleep(turn % 20);
    }
    return sent;
  }
  const sending = send();
  return { state, stop: () => ((isOn = false), sending) };
}

module.exports = { numberedTraffic };
