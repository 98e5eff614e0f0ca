// The work that is measured. These functions travel as text to the processes that do it.
// `kind` is 'argo', or 'node' for node:dgram and node:net, and `at` is an address of that kind.

/** Starts the receiving side. `kept.result` resolves to what it received in a second. */
async function serve({ argo, kept, listening, once, require }, kind, work, at) {
  let [count, startedAt, finish] = [0, 0];
  kept.result = new Promise(
    (resolve) => (finish = () => resolve((count * 1000) / (performance.now() - startedAt))),
  );

  if (work === 'datagrams') {
    const socket =
      kind === 'argo'
        ? argo.createSocket(at)
        : require('node:dgram').createSocket({ type: 'udp4', recvBufferSize: 4 << 20 });
    socket.on('message', (data) => {
      if (data.length !== 64) finish(socket.close());
      else if (count++ === 0) startedAt = performance.now();
    });
    if (kind === 'argo') return at;
    await once(socket.bind(0, '127.0.0.1'), 'listening');
    return socket.address();
  }

  const server = (kind === 'argo' ? argo : require('node:net')).createServer((stream) => {
    server.close();
    startedAt = performance.now();
    stream.on('end', finish);
    stream.on(
      'data',
      work === 'stream' ? (data) => (count += data.length) : (data) => stream.write(data),
    );
  });
  await listening(server, at);
  return at;
}

/** Sends for so many seconds. For round trips it resolves to how many it made in a second. */
async function drive({ argo, once, require, sleep }, kind, work, at, seconds) {
  const small = Buffer.alloc(64, 1);
  let running = true;
  const startClock = () => (setTimeout(() => (running = false), seconds * 1000), performance.now());

  if (work === 'datagrams' && kind === 'argo') {
    const socket = argo.createSocket({ partner: at.domain });
    for (startClock(); running;) {
      for (let i = 1; i < 1024; i++) socket.send(small, at);
      await socket.send(small, at);
    }
    await socket.send('.', at);
    return socket.close();
  }
  if (work === 'datagrams') {
    const socket = require('node:dgram')
      .createSocket('udp4')
      .on('error', () => {});
    await new Promise((resolve) => socket.connect(at.port, '127.0.0.1', resolve));
    for (startClock(); running; await new Promise(setImmediate)) {
      for (let i = 0; i < 1024; i++) socket.send(small);
    }
    // UDP drops what does not fit.
    for (let i = 0; i < 5; i++) await sleep(10, socket.send('.'));
    return void socket.close();
  }

  // `at.ringSize` is the receiver's.
  const stream = (kind === 'argo' ? argo : require('node:net')).connect({
    ...at,
    ringSize: undefined,
  });
  await once(stream, 'connect');
  const startedAt = startClock();
  let trips = 0;
  if (work === 'stream') {
    const large = Buffer.alloc(65536, 1);
    while (running)
      if (!stream.write(large)) await new Promise((resolve) => stream.once('drain', resolve));
    stream.end().resume();
  } else {
    stream.on('data', () => (trips++, running ? stream.write(small) : stream.end())).write(small);
  }
  await once(stream, 'close');
  return (trips * 1000) / (performance.now() - startedAt);
}

/** One measurement between two actors. */
async function measure(sender, receiver, kind, work, where, seconds) {
  const at = await receiver.run(serve, kind, work, where);
  const trips = await sender.run(drive, kind, work, at, seconds);
  const received = await receiver.run(({ kept }) => kept.result);
  return work === 'roundTrips' ? trips : received;
}

module.exports = { measure };
