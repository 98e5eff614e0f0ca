// How late a timer fires, and why. These functions travel as text to the process that is watched.

function startProbe({ kept, require }) {
  const fs = require('node:fs');
  const fd = fs.openSync('/proc/thread-self/schedstat');
  const text = Buffer.alloc(64);
  const queuedMs = () =>
    text.toString('latin1', 0, fs.readSync(fd, text, 0, 64, 0)).split(' ')[1] / 1e6;
  const look = () => ({ at: performance.now(), queued: queuedMs() });

  const [looks, collections] = [[look()], []];
  const observer = new PerformanceObserver((list) => collections.push(...list.getEntries()));
  observer.observe({ entryTypes: ['gc'] });
  const timer = setInterval(() => looks.push(look()), 5);

  kept.stopProbe = () => {
    clearInterval(timer);
    collections.push(...observer.takeRecords());
    observer.disconnect();
    fs.closeSync(fd);
    const gaps = looks
      .slice(1)
      .map((to, i) => ({ from: looks[i], to, delay: to.at - looks[i].at - 5 }));
    const { from, to } = gaps.sort((a, b) => a.delay - b.delay).at(-1);
    return {
      delays: gaps.map(({ delay }) => delay),
      queued: to.queued - from.queued,
      collecting: collections
        .filter(({ startTime }) => startTime >= from.at && startTime < to.at)
        .reduce((sum, { duration }) => sum + duration, 0),
    };
  };
}

/**
 * The delays in order, and how long the thread waited for a CPU and collected garbage during the
 * worst one. The two can overlap.
 */
const stopProbe = ({ kept }) => kept.stopProbe();

module.exports = { startProbe, stopProbe };
