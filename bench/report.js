// Medians, spread and ratios.

function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

function figure(value, scale = 1) {
  return (value / scale).toLocaleString('en', { maximumSignificantDigits: 3 });
}

/** The median, with the least and the most. */
function spread(values, { unit, scale }) {
  const show = (value) => figure(value, scale);
  return `${show(median(values))} ${unit} (${show(Math.min(...values))} to ${show(Math.max(...values))})`;
}

function verdict(isMet) {
  return isMet ? 'met' : 'MISSED';
}

/** Runs each contender in turn, again and again, and gives the results of each. */
async function inTurn(rounds, ...contenders) {
  const results = contenders.map(() => []);
  for (let round = 0; round < rounds; round++) {
    for (const [i, contender] of contenders.entries()) results[i].push(await contender());
  }
  return results;
}

function cpuForEach(measurements) {
  if (!measurements[0].cpu) return '';
  const side = (i) => figure(median(measurements.map(({ cpu }) => cpu[i])));
  return `, CPU for each: client ${side(0)} µs, server ${side(1)} µs`;
}

/** `results` has each contender's measurements by name. The ratio is of the first to the second. */
function printComparison(work, results, target) {
  const rates = (measurements) => measurements.map(({ rate }) => rate);
  const [ours, theirs] = Object.values(results).map((each) => median(rates(each)));
  const goal = target ? `, target ${target}x ${verdict(ours / theirs >= target)}` : '';
  console.log(`${work.title}${theirs ? `: ${(ours / theirs).toFixed(2)}x${goal}` : ''}`);
  for (const [name, each] of Object.entries(results)) {
    console.log(`    ${name.padEnd(14)}${spread(rates(each), work)}${cpuForEach(each)}`);
  }
}

module.exports = { figure, inTurn, median, printComparison, spread, verdict };
