// Medians, spread and ratios.

function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

const WORKS = {
  datagrams: { title: '64-byte datagrams', unit: '/s', scale: 1 },
  stream: { title: 'stream, 64 KiB writes', unit: 'MB/s', scale: 1e6 },
  bulk: { title: 'stream, 64 KiB writes, into a 2 MiB ring', unit: 'MB/s', scale: 1e6 },
  roundTrips: { title: '64-byte round trips', unit: '/s', scale: 1 },
};

function figure(value, { scale = 1 }) {
  return (value / scale).toLocaleString('en', { maximumSignificantDigits: 3 });
}

/** The median, with the least and the most. */
function spread(values, { unit, scale }) {
  const show = (value) => figure(value, { scale });
  return `${show(median(values))} ${unit} (${show(Math.min(...values))} to ${show(Math.max(...values))})`;
}

function verdict(isMet) {
  return isMet ? 'met' : 'MISSED';
}

/** Runs each contender in turn, again and again, after a round to warm up. */
async function inTurn(rounds, ...contenders) {
  const results = contenders.map(() => []);
  for (let round = 0; round <= rounds; round++) {
    for (const [i, contender] of contenders.entries()) results[i].push(await contender());
  }
  return results.map((values) => values.slice(1));
}

function printComparison(work, [ours, theirs], peer, target) {
  const ratio = median(ours) / median(theirs);
  const goal = target ? `, target ${target}x ${verdict(ratio >= target)}` : '';
  console.log(`${WORKS[work].title}: ${ratio.toFixed(2)}x${goal}`);
  console.log(`    xen-argo    ${spread(ours, WORKS[work])}`);
  console.log(`    ${peer.padEnd(12)}${spread(theirs, WORKS[work])}`);
}

module.exports = { figure, inTurn, median, printComparison, spread, verdict, WORKS };
