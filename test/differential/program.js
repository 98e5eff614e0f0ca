// A seeded random program for the two ends of a connection. After each step both ends come to rest,
// so that no race decides what happens.
const { seeded } = require('../support/helpers');

const PROTOCOLS = ['plain', 'tls', 'http', 'http2'];
const ACTIONS = [
  ...['write', 'write', 'write', 'write', 'cork', 'pause', 'resume', 'resume'],
  ...['tick', 'promise', 'immediate', 'end', 'destroy', 'throw'],
];
const TRIGGERS = ['data', 'data', 'end', 'finish', 'written'];

function actions(random, { most, without }) {
  const list = [];
  for (let left = 1 + random(most); left > 0; left--) {
    const name = ACTIONS[random(ACTIONS.length)];
    // An early end would leave most programs short.
    if (without.includes(name) || (['end', 'destroy'].includes(name) && random(2))) continue;
    list.push({ name, size: 1 + random([5, 2000][random(2)]), count: 1 + random(20) });
  }
  return list;
}

/**
 * A step has actions for one end, and perhaps a reaction: actions that run at the next event of some
 * kind. A `bulk` step writes so much that it is cut into chunks, which nothing may react to.
 */
function step(random) {
  const side = random(2);
  if (random(12) === 0) return { side, bulk: 70_000 + random(400_000) };
  if (random(2)) return { side, actions: actions(random, { most: 5, without: ['throw'] }) };
  const on = TRIGGERS[random(TRIGGERS.length)];
  return {
    side,
    actions: actions(random, { most: 4, without: ['throw', 'immediate'] }),
    reaction: {
      on,
      side: ['data', 'end'].includes(on) ? 1 - side : side,
      actions: actions(random, { most: 3, without: ['immediate'] }),
    },
  };
}

function programFor(seed) {
  const random = seeded(seed);
  const protocol = PROTOCOLS[seed % PROTOCOLS.length];
  const steps = () => Array.from({ length: 2 + random(7) }, () => step(random));
  // HTTP's second exchange takes over the connection of the first.
  const exchanges = protocol.startsWith('http') ? [steps(), steps()] : [steps()];
  return { protocol, allowHalfOpen: random(2) === 1, exchanges };
}

module.exports = { programFor };
