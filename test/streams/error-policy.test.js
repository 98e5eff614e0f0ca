const assert = require('node:assert/strict');

const { verdictFor } = require('../../build/internals');

const FLAGS = 'asNet isWrapped isWriting wouldTcpTakeWrite hasPeerEnded mindsLateReset isAllRead';

/** Every combination of the facts. */
const SITUATIONS = FLAGS.split(' ').reduce(
  (all, flag) => all.flatMap((each) => [true, false].map((value) => ({ ...each, [flag]: value }))),
  ['done', 'behind', 'absent', 'blocked'].map((reader) => ({ reader })),
);

describe('when a socket hears of a failure', () => {
  const verdictsWhere = (test) => new Set(SITUATIONS.filter(test).map(verdictFor));

  it('never leaves a write waiting for ever', () => {
    assert.ok(!verdictsWhere((it) => it.isWriting).has('wait'));
  });

  it('takes nothing from a reader that is getting on, unless a write waits', () => {
    const isBehind = (it) => !it.isWriting && !it.isAllRead && it.reader === 'behind';
    assert.deepEqual(verdictsWhere(isBehind), new Set(['wait']));
  });

  it('is at once when all is read of a stream that was cut short', () => {
    const isCut = (it) => !it.isWriting && it.isAllRead && !it.hasPeerEnded;
    assert.deepEqual(verdictsWhere(isCut), new Set([0]));
  });

  it('has no time limits of its own where it must be as `net`', () => {
    const verdicts = verdictsWhere((it) => it.asNet && !it.mindsLateReset);
    assert.deepEqual(verdicts, new Set([0, 'wait', 'finish the write']));
  });
});
