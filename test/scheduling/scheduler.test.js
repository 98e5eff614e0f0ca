const assert = require('node:assert/strict');
const { ESLint } = require('eslint');
const fc = require('fast-check');

const { addon, Deadlines, scheduler } = require('../../build/internals');
const { sleep, until } = require('../support/helpers');

describe('the scheduler', () => {
  before(addon);

  it('keeps deadlines in order, through any additions and removals', () => {
    const step = fc.record({ due: fc.nat(20), remove: fc.option(fc.nat()) });
    const inOrder = (a, b) => a.due - b.due || a.order - b.order;
    const property = fc.property(fc.array(step, { size: 'medium' }), (steps) => {
      const [deadlines, model] = [new Deadlines(), []];
      for (const [order, { due, remove }] of steps.entries()) {
        deadlines.add((model[model.length] = { due, order, index: -1 }));
        if (remove !== null && remove % 3 === 0)
          deadlines.remove(...model.splice(remove % model.length, 1));
      }
      for (const entry of model.sort(inOrder)) {
        assert.equal(deadlines.first, entry);
        deadlines.remove(entry);
      }
      assert.equal(deadlines.first, undefined);
    });
    fc.assert(property, { seed: 1, numRuns: 300 });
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
