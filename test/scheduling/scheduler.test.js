const assert = require('node:assert/strict');
const { ESLint } = require('eslint');
const fc = require('fast-check');

const { addon, scheduler } = require('../../build/internals');
const { sleep, until } = require('../support/helpers');

describe('the scheduler', () => {
  before(addon);

  it('rings timers in order, through any additions and cancellations', async () => {
    const step = fc.record({ ms: fc.nat(3), cancel: fc.option(fc.nat()) });
    const property = fc.asyncProperty(fc.array(step, { size: 'medium' }), async (steps) => {
      const [rung, model] = [[], []];
      const { uptime } = process;
      const time = uptime();
      process.uptime = () => time;
      for (const [order, { ms, cancel }] of steps.entries()) {
        model.push({ ms, order, timer: scheduler.after(ms, () => rung.push(order)) });
        if (cancel !== null && cancel % 3 === 0)
          model.splice(cancel % model.length, 1)[0].timer.cancel();
      }
      process.uptime = uptime;
      await new Promise((resolve) => scheduler.after(4, resolve));
      const expected = model.sort((a, b) => a.ms - b.ms).map(({ order }) => order);
      assert.deepEqual(rung, expected);
    });
    await fc.assert(property, { seed: 1, numRuns: 50 });
  });

  it('runs tasks, then those for the end of the turn, then immediates, then closings', async () => {
    const order = [];
    const note = (name) => order.push(name);
    scheduler.soon(() => {
      scheduler.soon(note, 'next turn');
      scheduler.atClose(note, 'closing');
      setImmediate(note, 'immediate');
      scheduler.atEndOfTurn(note, 'end of turn');
      queueMicrotask(() => note('promise'));
    });
    scheduler.soon(note, 'task');
    await until(() => order.length === 6);
    assert.deepEqual(order, [
      'promise',
      'task',
      'end of turn',
      'immediate',
      'closing',
      'next turn',
    ]);
  });

  it('rings no timer that was cancelled, even by one that was due with it', async () => {
    const rung = [];
    scheduler.after(2, () => (rung.push('first'), second.cancel()));
    const second = scheduler.after(2, () => rung.push('second'));
    const repeating = scheduler.every(1, () => rung.push('again') > 3 && repeating.cancel());
    await until(() => rung.includes('first') && rung.length >= 4);
    const count = rung.length;
    await sleep(20);
    assert.deepEqual([rung.includes('second'), rung.length <= count + 1], [false, true]);
  });

  it('is the only one: ESLint refuses a timer elsewhere', async () => {
    const config = await new ESLint().calculateConfigForFile('lib/sockets/stream/handle.ts');
    const [, ...refused] = config.rules['no-restricted-globals'];
    for (const name of ['setImmediate', 'setTimeout', 'setInterval']) {
      assert.ok(
        refused.some((each) => each.name === name),
        name,
      );
    }
  });
});
