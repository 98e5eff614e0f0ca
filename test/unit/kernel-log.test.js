const assert = require('node:assert/strict');

const { isTrouble } = require('../xen/kernel-log');

describe("the rig's reading of a kernel log", () => {
  it('excuses a late clock, and nothing else', () => {
    const late = [
      '<4>[   92.968184] hrtimer: interrupt took 12192482 ns',
      '<4>[ 1200.000001] clocksource: Long readout interval, skipping watchdog check: cs_nsec: 1',
    ];
    const trouble = [
      '<1>[   10.000000] BUG: Bad page state in process node  pfn:12e99',
      '<4>[   10.000000] WARNING: CPU: 0 PID: 1 at kernel/time/hrtimer.c:1 hrtimer_interrupt+0x1',
      '<0>[   10.000000] watchdog: BUG: soft lockup - CPU#0 stuck for 22s! [node:80]',
    ];
    assert.deepEqual([...late, ...trouble].filter(isTrouble), trouble);
  });
});
