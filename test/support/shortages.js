// Runs an operation again and again, with a shortage at each of its system calls in turn. It is for
// a process of its own, with no handle yet.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { inject } = require('./faults');
const { listening, once, range, sleep, until } = require('./helpers');

const PORT = 7100;
/** How long a shortage lasts that hits more than one call. */
const SPELL_MS = 30;
const WORDS = {
  EMFILE: /EMFILE|too many open files/i,
  ENOSPC: /ENOSPC|no space/i,
  ENOMEM: /ENOMEM|out of memory/i,
};

function loadAfresh() {
  for (const path of Object.keys(require.cache)) {
    if (path.includes('/dist/')) delete require.cache[path];
  }
  return require('../..');
}

const addressOf = (argo) => ({ domain: argo.domain, port: PORT });
const receive = async (socket) => String((await once(socket, 'message'))[0]);

async function exchange(from, socket) {
  const sender = from.createSocket({ partner: from.domain });
  await sender.send('sound', socket.address());
  assert.equal(await receive(socket), 'sound');
}

const echoServer = (argo, seen) =>
  argo.createServer((stream) => stream.on('error', (error) => seen?.push(error)).pipe(stream));

async function echo(argo) {
  const stream = argo.connect(addressOf(argo)).end('sound');
  assert.equal((await stream.toArray()).join(''), 'sound');
}

function opening(library) {
  return async ({ open }) => {
    const other = await open();
    const socket = other.createSocket({ partner: other.domain });
    const source = library();
    let argo;
    return {
      act: async () => (argo = await open(source)),
      async check() {
        assert.deepEqual([argo.backend, argo.crossProcess], [other.backend, true]);
        await exchange(argo, socket);
        await exchange(other, argo.createSocket({ partner: argo.domain }));
      },
    };
  };
}

/** Each sets things up, and gives what is to meet the shortage, and what shows that it then worked. */
const OPERATIONS = {
  loading: opening(loadAfresh),
  opening: opening(() => undefined),

  async binding({ open }) {
    const [argo, other] = [await open(), await open()];
    let socket;
    return {
      act: async () => (socket = argo.createSocket({ port: PORT, partner: argo.domain })),
      check: () => exchange(other, socket),
    };
  },

  async listening({ open }) {
    const [argo, other] = [await open(), await open()];
    return {
      act: () => listening(echoServer(argo), { port: PORT, partner: argo.domain }),
      check: () => echo(other),
    };
  },

  async 'connecting and accepting'({ open, seen }) {
    const [argo, other] = [await open(), await open()];
    const server = echoServer(argo, seen);
    await listening(server, { port: PORT, partner: argo.domain });
    return { act: () => echo(other), check: () => echo(other) };
  },

  async sending({ open }) {
    const [argo, other] = [await open(), await open()];
    const socket = argo.createSocket({ port: PORT, partner: argo.domain });
    const sender = other.createSocket({ partner: other.domain });
    const [sent, received] = [[], []];
    socket.on('message', ([number]) => received.push(number));
    await sleep(1);
    let next = 0;
    const send = (number) =>
      sender.send(Buffer.of(number), addressOf(argo)).then(() => sent.push(number));
    return {
      // Enough for a batch.
      async act() {
        const results = await Promise.allSettled(range(4).map(() => send(next++)));
        for (const { reason } of results) if (reason) throw reason;
      },
      async check() {
        await until(() => received.length >= sent.length);
        await send(next);
        await until(() => received.length >= sent.length);
        assert.deepEqual(received, sent);
      },
    };
  },
};

function holdings(library) {
  const mappings = fs.readFileSync('/proc/self/maps', 'utf8').match(/\/(ring-|roster|domain-)/g);
  return {
    rings: library.listRings().length,
    descriptors: fs.readdirSync('/proc/self/fd').length,
    mappings: mappings?.length ?? 0,
  };
}

async function within(promise, what) {
  let settled = false;
  const result = promise.finally(() => (settled = true));
  result.catch(() => {});
  await Promise.race([result, until(() => settled, what)]);
}

async function tryOnce(library, operation, code, start) {
  const [handles, seen] = [[], []];
  const open = async (source = library) => handles[handles.push(await source.open()) - 1];
  try {
    const { act, check } = await OPERATIONS[operation]({ open, seen });
    const stop = start();
    const spell = setTimeout(stop, SPELL_MS);
    let failure;
    await within(act(), 'it to end').catch((error) => (failure = error));
    clearTimeout(spell);
    stop();
    if (failure) {
      // Where the server ran short, its client learns only that it was turned away.
      const names = (error) => error?.code === code && WORDS[code].test(error.message);
      if (!names(failure)) await until(() => seen.some(names), `a word of it, not ${failure}`);
      await within(act(), 'the next try');
    }
    await within(check(), 'it to work');
  } finally {
    for (const argo of handles) await argo.close();
  }
}

/** Resolves to how many calls were made to fail, and what went wrong. `most` fail in a row. */
async function sweep(operation, code, most) {
  const library = require('../..');
  const problems = [];
  await tryOnce(library, operation, code, () => () => []);
  for (let skip = 0; ; skip++) {
    const before = holdings(library);
    let stop;
    try {
      await tryOnce(library, operation, code, () => (stop = inject(code, skip, most)));
      assert.deepEqual(holdings(library), before);
    } catch (error) {
      problems.push(`${stop?.()[0]}: ${error.message}`);
    }
    const [hit] = stop?.() ?? [];
    // The rest of loading is opening.
    const isLast = !hit || (operation === 'loading' && /^(dlopen|mkdirSync)/.test(hit));
    if (isLast) return { calls: skip, problems };
  }
}

module.exports = { sweep };
