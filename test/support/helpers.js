// Small tools for tests, and for the functions that they send to actors.
const { once } = require('node:events');
const { setTimeout: sleep } = require('node:timers/promises');

/** Emulation is slow, and there looking often would take the CPU from what is waited for. */
const [PATIENCE_MS, LOOK_MS] = process.env.XEN_ARGO_RIG ? [60_000, 100] : [10_000, 5];

/** Resolves to the condition's first truthy value. */
async function until(condition, what = String(condition)) {
  const deadline = performance.now() + PATIENCE_MS;
  for (;;) {
    const value = await condition();
    if (value) return value;
    if (performance.now() > deadline) throw new Error(`gave up waiting for: ${what}`);
    await sleep(LOOK_MS);
  }
}

/** A seeded generator of integers from 0 up to, and without, its argument. */
function seeded(seed) {
  let state = Math.imul(seed, 0x9e3779b1) | 1;
  return (limit) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) % limit;
  };
}

/** The same bytes for the same seed, in any process. */
function pattern(length, seed = 1) {
  const random = seeded(seed);
  const words = new Uint32Array(Math.ceil(length / 4));
  for (let i = 0; i < words.length; i++) words[i] = random(2 ** 32);
  return Buffer.from(words.buffer, 0, length);
}

function hash(data) {
  return require('node:crypto').createHash('md5').update(data).digest('hex');
}

function numbered(number, length = 4) {
  const message = Buffer.alloc(length);
  message.writeUInt32LE(number);
  return message;
}

function range(length) {
  return Array.from({ length }, (_, i) => i);
}

/** Everything up to the end. Unlike toArray(), it leaves a half-open stream open. */
function readAll(stream) {
  return new Promise((resolve, reject) => {
    const chunks = [];
    stream.on('data', (chunk) => chunks.push(chunk)).on('error', reject);
    stream.on('end', () => resolve(Buffer.concat(chunks)));
  });
}

/** Resolves when the stream closes, to the code of its error or to 'clean'. */
function outcome(stream) {
  let result = 'clean';
  stream.on('error', (error) => (result = error.code));
  return new Promise((resolve) => stream.on('close', () => resolve(result)));
}

async function listening(server, options) {
  await once(server.listen(options), 'listening');
  return server;
}

/** The error that `action` throws, or undefined. */
function thrown(action) {
  try {
    action();
    return undefined;
  } catch (error) {
    return error;
  }
}

/** Sends copies of `data` until the ring is full, and returns how many went. */
function fillRing(argo, to, data) {
  for (let count = 0; ; count++) {
    const error = thrown(() => argo.sendv({ to, data }));
    if (error?.code === 'EAGAIN') return count;
    if (error) throw error;
  }
}

function exists(argo, address) {
  return argo.notify([address])[0].exists;
}

function collectGarbage() {
  require('node:v8').setFlagsFromString('--expose-gc');
  require('node:vm').runInNewContext('gc')();
}

module.exports = {
  collectGarbage,
  exists,
  fillRing,
  hash,
  listening,
  numbered,
  once,
  outcome,
  pattern,
  range,
  readAll,
  seeded,
  sleep,
  thrown,
  until,
};
