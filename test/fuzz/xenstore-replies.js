// A xenstore whose replies are damaged on their way. A listing must settle, with sound entries or a
// clear error, and the next one, undamaged, must be right.
const assert = require('node:assert/strict');

const { scheduler, XenstoreDirectory } = require('../../build/internals');
const { clearCode, mangle, oddWord, pick, randomBytes } = require('./damage');

const [DIRECTORY, READ, GET_PERMS, WATCH_EVENT, ERROR, IS_INTRODUCED] = [1, 2, 3, 15, 16, 17];
const EAGAIN = -11;
const NAMES = { 0: 'Domain-0', 3: 'web', 12: 'db' };

function message(type, id, payload) {
  const head = Uint32Array.of(type, id, 0, Buffer.byteLength(payload));
  return Buffer.concat([Buffer.from(head.buffer), Buffer.from(payload)]);
}

function answer(type, path) {
  const [, domain, node] = /^\/local\/domain\/(\d+)\/(\w+)$/.exec(path) ?? [];
  if (type === DIRECTORY) return [type, `${Object.keys(NAMES).join('\0')}\0`];
  if (type === IS_INTRODUCED) return [type, NAMES[path] ? 'T\0' : 'F\0'];
  if (type === GET_PERMS) return [type, `n0\0r${domain}\0`];
  if (type !== READ) return [type, 'OK\0'];
  if (NAMES[domain]) return [type, node === 'name' ? NAMES[domain] : `/vm/${domain}`];
  return [ERROR, 'ENOENT\0'];
}

function damaged(random, type, id, payload) {
  const sound = message(type, id, payload);
  return pick(random, [
    () => mangle(random, sound),
    () => message(type, id, mangle(random, Buffer.from(payload))),
    () => message(type, id, randomBytes(random, pick(random, [0, 9, 4096, 4097]))),
    () => message(ERROR, id, pick(random, ['', 'EACCES\0', 'E2BIG\0', 'toString\0', 'EIO'])),
    () => message(oddWord(random), id, payload),
    () => Buffer.concat([sound, sound]),
    () => Buffer.concat([message(WATCH_EVENT, 0, randomBytes(random, random(30))), sound]),
    () => Buffer.alloc(0),
  ])();
}

/** Stands for /dev/xen/xenbus. It hands over what it has in pieces of any size. */
function fakeDevice(random, isDamaged) {
  let [unread, onReadable] = [Buffer.alloc(0)];
  return {
    write(request) {
      const path = String(request.subarray(16)).split('\0')[0];
      const [type, payload] = answer(request.readUInt32LE(), path);
      const reply = [type, request.readUInt32LE(4), payload];
      unread = Buffer.concat([unread, isDamaged() ? damaged(random, ...reply) : message(...reply)]);
      return request.length;
    },
    read(into) {
      const count = unread.copy(into, 0, 0, 1 + random(pick(random, [20, 5000])));
      unread = unread.subarray(count);
      return count || EAGAIN;
    },
    watch: (callback) => ((onReadable = callback), 0),
    close: () => (onReadable = undefined),
    deliver: () => unread.length > 0 && onReadable && (onReadable(0), true),
    isOpen: () => onReadable !== undefined,
  };
}

/** The scheduler's timers. None is longer than a second, and time passes only in passSecond(). */
const timers = new Set();
for (const name of ['after', 'every']) {
  scheduler[name] = (_, action) => {
    const timer = { action, repeats: name === 'every', cancel: () => timers.delete(timer) };
    timers.add(timer);
    return timer;
  };
}

function passSecond() {
  for (const timer of [...timers]) {
    if (timer.repeats ? timers.has(timer) : timers.delete(timer)) timer.action();
  }
}

module.exports = async (random) => {
  const devices = [];
  let odds = 2 + random(20);
  const directory = new XenstoreDirectory(() => {
    devices.push(fakeDevice(random, () => odds > 0 && random(odds) === 0));
    return devices.at(-1);
  });
  const list = async () => {
    let result;
    directory.list().then(
      (entries) => (result = entries),
      (error) => (result = error),
    );
    for (let seconds = 0; !result;) {
      await new Promise(setImmediate);
      if (result || devices.some((device) => device.deliver())) continue;
      assert.ok(++seconds < 60, 'the listing never settles');
      passSecond();
    }
    return result;
  };

  if (random(2)) directory.watch(() => {});
  const result = await list();
  const outcome = Array.isArray(result) ? 'listed' : clearCode(result);
  for (const [i, { domain, name }] of outcome === 'listed' ? result.entries() : []) {
    assert.ok(Number.isInteger(domain) && domain > (result[i - 1]?.domain ?? -1) && domain < 32752);
    assert.ok(name === null || typeof name === 'string');
  }

  odds = 0;
  directory.watch(undefined);
  // One that shares a connection with damage still under way may fail with it.
  await list();
  const names = (await list()).map(({ domain, name }) => [domain, name]);
  assert.deepEqual(Object.fromEntries(names), NAMES);
  assert.ok(!devices.some((device) => device.isOpen()), 'a connection is left open');
  return outcome;
};
