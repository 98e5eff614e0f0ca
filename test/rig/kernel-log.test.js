const assert = require('node:assert/strict');

const { isTrouble } = require('../xen/kernel-log');

describe("the rig's reading of a kernel log", () => {
  it('excuses a late clock, and nothing else', () => {
    const late = [
      '<4>[   92.968184] hrtimer: interrupt took 12192482 ns',
      '<4>[ 1200.000001] clocksource: Long readout interval, skipping watchdog check: cs_nsec: 1',
      '<4>[   16.152771] clocksource: timekeeping watchdog on CPU0: xen read-back delay of 147836ns',
      "<4>[   16.200000] clocksource:                       'tsc' is current clocksource.",
      '<4>[   16.300000] TSC found unstable after boot, most likely due to broken BIOS.',
      '<4>[   17.000000] CE: xen increased min_delta_ns to 150000 nsec',
    ];
    const trouble = [
      '<1>[   10.000000] BUG: Bad page state in process node  pfn:12e99',
      '<4>[   10.000000] WARNING: CPU: 0 PID: 1 at kernel/time/hrtimer.c:1 hrtimer_interrupt+0x1',
      '<4>[   10.000000] xen:grant_table: g.e. 0x8 still pending',
      '<3>[   10.000000] clocksource: anything worse than a warning',
      '<0>[   10.000000] watchdog: BUG: soft lockup - CPU#0 stuck for 22s! [node:80]',
    ];
    assert.deepEqual([...late, ...trouble].filter(isTrouble), trouble);
  });
});
