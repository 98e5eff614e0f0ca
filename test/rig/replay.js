// Shows results from inside Xen through mocha's own reporter.
const { Runner, Suite, Test, reporters } = require('mocha');
const createStatsCollector = require('mocha/lib/stats-collector');

class Replay {
  #suites = [new Suite('', undefined, true)];
  #runner = new Runner(this.#suites[0]);

  constructor() {
    createStatsCollector(this.#runner);
    new reporters.Spec(this.#runner, {});
    this.#runner.emit('start');
    this.#runner.emit('suite', this.#suites[0]);
  }

  get stats() {
    return this.#runner.stats;
  }

  /** `event` is 'pass', 'fail' or 'pending'. `path` holds the titles, outermost first. */
  add({ event, path, duration, message, stack }) {
    this.#enter(path.slice(0, -1));
    const test = new Test(path.at(-1), () => {});
    this.#suites.at(-1).addTest(test);
    test.slow(2000);
    test.duration = duration;
    this.#runner.emit(event, test, Object.assign(new Error(message), { stack: stack ?? message }));
    this.#runner.emit('test end', test);
  }

  end() {
    this.#enter([]);
    this.#runner.emit('end');
  }

  #enter(titles) {
    const suites = this.#suites;
    let kept = 0;
    while (kept < titles.length && suites[kept + 1]?.title === titles[kept]) kept++;
    while (suites.length > kept + 1) this.#runner.emit('suite end', suites.pop());
    for (const title of titles.slice(kept)) {
      suites.push(Suite.create(suites.at(-1), title));
      this.#runner.emit('suite', suites.at(-1));
    }
  }
}

module.exports = { Replay };
