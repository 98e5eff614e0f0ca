// When to spin, read the clock and give way. Time is a number here.
const assert = require('node:assert/strict');

const { Spinner, TimeSlice } = require('../../build/internals');

describe('pacing', () => {
  const { uptime } = process;
  let time;

  beforeEach(() => {
    time = 1000;
    process.uptime = () => time / 1000;
  });
  afterEach(() => (process.uptime = uptime));

  describe('a spin', () => {
    /** Each look takes a thousandth of the limit. */
    const waitFor = (spinner, ms) => {
      const due = time + ms;
      return spinner.until(() => (time += 0.001) >= due);
    };

    it('ends at its limit', () => {
      const spinner = new Spinner({ spinMs: 1 });
      const start = time;
      assert.equal(waitFor(spinner, Infinity), false);
      assert.ok(time - start >= 1 && time - start < 1.3, `it took ${time - start} ms`);
    });

    it('is mostly skipped while it fails, but not for a failure in every two', () => {
      const spinner = new Spinner({ spinMs: 1 });
      for (let i = 0; i < 1000; i++) waitFor(spinner, Infinity);
      assert.ok(time < 1020, `${time - 1000} ms were spun`);

      while (!waitFor(spinner, 0.1));
      for (let i = 0; i < 20; i++) {
        waitFor(spinner, Infinity);
        while (!waitFor(spinner, 0.1));
      }
      waitFor(spinner, Infinity);
      assert.equal(waitFor(spinner, 0.1), true);
    });

    it('first gives way to a peer on its CPU, and stops that where a neighbour keeps the CPU', () => {
      const yieldsOf = (awayMs) => {
        let [yields, hasAnswer] = [0, false];
        const giveWay = () => (yields++, (time += awayMs), (hasAnswer = true));
        const spinner = new Spinner({ spinMs: 1, giveWay });
        for (let i = 0; i < 1000; i++, hasAnswer = false) {
          spinner.until(() => hasAnswer || assert.fail('it spun before it gave way'));
        }
        return yields;
      };
      assert.equal(yieldsOf(0.1), 1000);
      assert.ok(yieldsOf(10) < 20);
    });
  });

  describe('a time slice', () => {
    function lengthOf(slice) {
      const start = time;
      for (; !slice.exhausted; time += 0.001) slice.spend(1, 64);
      return time - start;
    }

    it('is short, unless it is asked to be longer', () => {
      assert.ok(lengthOf(new TimeSlice()) < 2);
      assert.ok(lengthOf(new TimeSlice(6)) >= 6);
    });
  });
});
