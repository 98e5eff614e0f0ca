// The work that is measured. serve() and drive() travel as text to the processes that do it.
// `kind` is 'argo', or 'node' for node:dgram and node:net, and `at` is an address of that kind.
const { world } = require('../test/support/world');

const RATE = { unit: '/s', scale: 1, step: 1 };
const bulk = (size) => ({ unit: 'MB/s', scale: 1e6, size, step: size });

/** `step` is how much of what is counted makes one operation. The client is the one that connects. */
const WORKS = {
  datagrams: { title: '64-byte datagrams', shape: 'datagrams', perTurn: 1024, ...RATE },
  upload: { title: 'stream, 64 KiB writes, to the server', shape: 'upload', ...bulk(65536) },
  download: { title: 'stream, 64 KiB writes, to the client', shape: 'download', ...bulk(65536) },
  smallWrites: { title: 'stream, 1 KiB writes', shape: 'upload', ...bulk(1024) },
  roundTrips: { title: '64-byte round trips', shape: 'roundTrips', size: 64, ...RATE },
  awaited: { title: '64-byte round trips, awaited', shape: 'awaited', size: 64, ...RATE },
  connects: { title: 'connect, a byte each way, close', shape: 'connects', size: 1, ...RATE },
  tls: { title: 'TLS, 64 KiB writes', shape: 'upload', tls: true, ...bulk(65536) },
  http: { title: 'HTTP requests, kept alive', shape: 'http', keepAlive: true, ...RATE },
  httpConnects: { title: 'HTTP requests, a connection each', shape: 'http', ...RATE },
};

/** Gives both sides `kept.bench`. The work ends after so many seconds. */
function equip({ kept, once, require }, seconds, lapSeconds) {
  const psk = Buffer.alloc(16, 7);
  const marks = [];
  const mark = () => marks.push({ count: bench.count, ms: performance.now() });
  let finish, laps;
  let isOver = false;
  let timer;
  const bench = (kept.bench = {
    goesOn: () => !isOver,
    count: 0,
    add: (amount) => (bench.count += amount),
    mark,
    /** The share of a CPU that this process took in each lap. */
    loads: [],
    // A pre-shared key needs no certificate.
    tls: { ciphers: 'PSK+AESGCM', maxVersion: 'TLSv1.2', checkServerIdentity() {} },
    psk,
    result: new Promise((resolve) => (finish = resolve)),
    net: (kind, argo) => (kind === 'argo' ? argo : require('node:net')),
    start: () => (mark(), (laps = lapSeconds && setInterval(mark, lapSeconds * 1000))),
    stopLater: () => (timer = setTimeout(() => (isOver = true), seconds * 1000)),
    startTimer: () => (bench.stopLater(), bench.start()),
    finish: () => (mark(), clearInterval(laps), clearTimeout(timer), finish(marks)),
    async pour(stream, size) {
      const chunk = Buffer.alloc(size, 1);
      for (bench.stopLater(); bench.goesOn();) {
        if (!stream.write(chunk)) await new Promise((resolve) => stream.once('drain', resolve));
      }
      // The last byte stops the clock, since on the driver an end is put off.
      await once(stream.end('.').resume(), 'close');
    },
    drink(stream) {
      bench.start();
      stream.on('data', (data) => {
        bench.add(data.length);
        if (data[data.length - 1] !== 1) bench.finish();
      });
      return once(stream, 'close');
    },
  });
  let [usage, since] = [process.cpuUsage(), performance.now()];
  const noteLoad = () => {
    const { user, system } = process.cpuUsage(usage);
    bench.loads.push((user + system) / 1000 / (performance.now() - since));
    [usage, since] = [process.cpuUsage(), performance.now()];
  };
  bench.loadTimer = lapSeconds && setInterval(noteLoad, lapSeconds * 1000);
}

/**
 * After equip(): makes a lap so many operations long. The work ends once it has run the least number
 * of laps and the last two have not beaten the earlier ones, or else after the most.
 */
function countLaps({ kept: { bench } }, { step, perTurn = 1 }, { lap, least, most }) {
  const NOISE = 1.03;
  const times = [];
  let [turnsLeft, nextMark, since] = [0, lap * step];
  bench.add = (amount) => {
    if ((bench.count += amount) < nextMark) return;
    nextMark += lap * step;
    bench.mark();
  };
  bench.goesOn = () => {
    if (turnsLeft-- > 0) return true;
    turnsLeft = Math.ceil(lap / perTurn) - 1;
    if (since) times.push(performance.now() - since);
    since = performance.now();
    const isImproving = NOISE * Math.min(...times.slice(-2)) < Math.min(...times.slice(0, -2));
    return times.length < least || (isImproving && times.length < most);
  };
}

async function serve({ argo, kept, listening, once, require }, kind, work, at) {
  const { bench } = kept;
  if (work.shape === 'datagrams') {
    const socket =
      kind === 'argo'
        ? argo.createSocket(at)
        : require('node:dgram').createSocket({ type: 'udp4', recvBufferSize: 4 << 20 });
    socket.on('message', (data) => {
      if (data.length !== 64) return bench.finish(socket.close());
      if (bench.count === 0) bench.start();
      bench.add(1);
    });
    if (kind === 'argo') return at;
    await once(socket.bind(0, '127.0.0.1'), 'listening');
    return socket.address();
  }

  const echo = (stream) => stream.on('data', (data) => stream.write(data));
  const upload = (stream) => bench.drink(stream);
  const download = (stream) => bench.pour(stream, work.size);
  let handler = { upload, download }[work.shape] ?? echo;
  const behind =
    work.shape === 'http'
      ? require('node:http').createServer((_, response) => response.end('hello'))
      : work.tls &&
        require('node:tls').createServer({ ...bench.tls, pskCallback: () => bench.psk }, handler);
  if (behind)
    handler = (stream) =>
      behind.emit(
        'connection',
        stream.on('error', () => {}),
      );
  kept.server = await listening(bench.net(kind, argo).createServer(handler), at);
  return at;
}

async function drive({ argo, kept, once, require, sleep }, kind, work, at) {
  const { bench } = kept;
  const small = Buffer.alloc(work.size ?? 64, 1);
  const connect = () => bench.net(kind, argo).connect(at);

  if (work.shape === 'datagrams' && kind === 'argo') {
    const socket = argo.createSocket({ partner: at.domain });
    for (bench.stopLater(); bench.goesOn();) {
      for (let i = 1; i < work.perTurn; i++) socket.send(small, at);
      await socket.send(small, at);
    }
    await socket.send('.', at);
    await socket.close();
  } else if (work.shape === 'datagrams') {
    const socket = require('node:dgram').createSocket('udp4');
    await once((socket.on('error', () => {}).connect(at.port, '127.0.0.1'), socket), 'connect');
    for (bench.stopLater(); bench.goesOn(); await new Promise(setImmediate)) {
      for (let i = 0; i < work.perTurn; i++) socket.send(small);
    }
    // UDP drops what does not fit.
    for (let i = 0; i < 5; i++) await sleep(10, socket.send('.'));
    socket.close();
  } else if (work.shape === 'connects') {
    for (bench.startTimer(); bench.goesOn(); bench.add(1)) {
      const stream = connect().on('data', () => stream.end());
      stream.write(small);
      await once(stream, 'close');
    }
    bench.finish();
  } else if (work.shape === 'awaited') {
    const stream = connect();
    await once(stream, 'connect');
    for (bench.startTimer(); bench.goesOn(); bench.add(1)) {
      stream.write(small);
      await once(stream, 'data');
    }
    bench.finish();
    await once(stream.end(), 'close');
  } else if (work.shape === 'http') {
    const http = require('node:http');
    const { keepAlive = false } = work;
    const agent = kind === 'argo' ? argo.createAgent({ keepAlive }) : new http.Agent({ keepAlive });
    const request = { agent, host: `1.0.0.${at.domain}`, port: at.port, socketPath: at.path };
    if (kind !== 'argo') request.host = 'localhost';
    for (bench.startTimer(); bench.goesOn(); bench.add(1)) {
      const [response] = await once(http.get(request), 'response');
      await once(response.resume(), 'end');
    }
    bench.finish(agent.destroy());
  } else {
    let stream = connect();
    await once(stream, 'connect');
    if (work.tls) {
      const pskCallback = () => ({ psk: bench.psk, identity: 'bench' });
      stream = require('node:tls').connect({ ...bench.tls, pskCallback, socket: stream });
      await once(stream, 'secureConnect');
    }
    if (work.shape === 'upload') return bench.pour(stream, work.size);
    if (work.shape === 'download') return void (await bench.drink(stream));
    bench.startTimer();
    stream.on(
      'data',
      () => (bench.add(1), bench.goesOn() ? stream.write(small) : bench.finish(stream.end())),
    );
    if (bench.goesOn()) stream.write(small);
    await once(stream, 'close');
  }
}

const rateBetween = (from, to) => ((to.count - from.count) * 1000) / (to.ms - from.ms);

/**
 * One measurement between two actors. Resolves to the rate, the number of operations, and for each
 * whole lap its rate and the microseconds of CPU that the client and the server took for an operation.
 * `laps` is how many seconds each lap is, or what countLaps() takes.
 */
async function measure([client, server], kind, work, seconds, laps = 0) {
  const inBoth = (...call) => Promise.all([client, server].map((actor) => actor.run(...call)));
  const isTimed = typeof laps === 'number';
  await inBoth(equip, seconds, isTimed ? laps : 0);
  if (!isTimed) await inBoth(countLaps, work, laps);
  const where =
    kind === 'argo'
      ? { domain: server.domain, partner: client.domain, port: world.port() }
      : { path: world.file('socket') };
  const at = await server.run(serve, kind, work, where);
  await client.run(drive, kind, work, at);
  const counter = ['datagrams', 'upload'].includes(work.shape) ? server : client;
  const marks = await counter.run(({ kept }) => kept.bench.result);
  const takeLoads = ({ kept: { bench } }) => (clearInterval(bench.loadTimer), bench.loads);
  const loads = await inBoth(takeLoads);
  await server.run(({ kept }) => void (kept.server?.close(), delete kept.server));
  const operations = marks.at(-1).count / work.step;
  const each = marks.slice(1, -1).map((mark, i) => {
    const rate = rateBetween(marks[i], mark);
    return { rate, cpu: loads.map((side) => (1e6 * work.step * side[i]) / rate) };
  });
  return { rate: rateBetween(marks[0], marks.at(-1)), laps: each, operations };
}

/**
 * Rounds at the end of one unbroken run. A new connection or handle would have V8 throw away some of
 * its code, and the round would measure the compiler.
 */
async function measureWarm(actors, kind, work, { 'warm-up': warmUp, rounds, seconds }) {
  const whole = await measure(actors, kind, work, warmUp + (rounds + 0.5) * seconds, seconds);
  return whole.laps.length > 0 ? whole.laps.slice(-rounds) : [whole];
}

module.exports = { measure, measureWarm, WORKS };
