const assert = require('node:assert/strict');

const { Poller } = require('../../build/internals');

describe('the poller', () => {
  const real = { setInterval, clearInterval };
  let poller, looks, staysAwake, timer;

  /** How many looks come in so many milliseconds. */
  function looksIn(ms) {
    looks = 0;
    while (ms-- > 0) if (++timer.age % timer.delay === 0) timer.action();
    return looks;
  }

  beforeEach(() => {
    globalThis.setInterval = (action, delay) => ({
      unref: () => (timer = { action, delay, age: 0 }),
    });
    globalThis.clearInterval = () => {};
    staysAwake = false;
    poller = new Poller(() => (looks++, staysAwake || poller.arm()));
    poller.start();
  });
  afterEach(() => Object.assign(globalThis, real));

  it('slows down in a silence, and is quick again after traffic', () => {
    assert.equal(looksIn(10), 10);
    looksIn(300);
    assert.equal(looksIn(160), 10);
    poller.hurry();
    assert.equal(looksIn(10), 10);
  });

  it('spares a listener that stays awake, until that sleeps', () => {
    staysAwake = true;
    looksIn(2);
    poller.hurry();
    assert.equal(looksIn(32), 2);
    staysAwake = false;
    poller.arm();
    assert.equal(looksIn(10), 10);
  });
});
