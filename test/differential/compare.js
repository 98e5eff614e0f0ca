// Runs the same programs on TCP and on Argo, and compares what they saw.
//   npm run differential -- [--seconds N] [--seed FIRST] [--count N]
const assert = require('node:assert/strict');
const path = require('node:path');
const { parseArgs } = require('node:util');

const { preloaded } = require('../support/isolation');
const { world } = require('../support/world');
const { programFor } = require('./program');

const TRACE = path.join(__dirname, 'trace.js');

async function traces(network, first, count, env = {}) {
  const args = [TRACE, network, String(first), String(count)];
  const place = await world.newDomain();
  const listen = { XEN_ARGO_DOMAIN: '0', XEN_ARGO_LISTEN: '80', XEN_ARGO_PARTNER: '0' };
  const { code, stdout, stderr } = await (network === 'preload'
    ? place.run('unshare', preloaded(args), { env: listen })
    : place.run('node', args, { env }));
  assert.deepEqual([code, stderr], [0, ''], `${network}, from seed ${first}`);
  return stdout.trim().split('\n').map(JSON.parse);
}

/**
 * docs/service.md lists how our own streams differ from `net` once a connection has broken: a write to a
 * peer that has gone fails at once, and unread data comes before an error. So they are compared up to
 * the step in which TCP has a reset or such a write.
 */
function untilBroken(trace, control) {
  const stepOf = (line) =>
    line
      .split(':')[0]
      .replace('start', '-1')
      .split('.')
      .reduce((a, b) => 100 * a + Number(b));
  const breaks = Object.values(control)
    .flat()
    .filter((line) => /ECONNRESET|EPIPE/.test(line));
  const end = Math.min(...[...breaks, ...(control.late ?? [])].map(stepOf));
  if (end === Infinity) return trace;
  const kept = Object.entries(trace).map(([name, lines]) => [
    name,
    lines.filter((line) => stepOf(line) < end),
  ]);
  return Object.fromEntries(kept.filter(([, lines]) => lines.length > 0));
}

/** Throws for the first seed that differs. Resolves to the number of lines that it compared. */
async function compare(network, first, count, onDifference) {
  const [controls, ours] = await Promise.all([
    traces('tcp', first, count, network === 'argo' ? { TLS_OVER_SOCKET: '1' } : {}),
    traces(network, first, count),
  ]);
  let lines = 0;
  for (const [i, control] of controls.entries()) {
    const allow = (trace) => (network === 'argo' ? untilBroken(trace, control) : trace);
    const [actual, expected] = [allow(ours[i]), allow(control)];
    lines += Object.values(expected).flat().length;
    try {
      assert.deepEqual(actual, expected);
    } catch (error) {
      error.message = `${network}, seed ${first + i}: ${JSON.stringify(programFor(first + i))}\n${error.message}`;
      if (!onDifference) throw error;
      onDifference(error);
    }
  }
  return lines;
}

async function main() {
  const text = { type: 'string' };
  const { values } = parseArgs({ options: { seconds: text, seed: text, count: text } });
  const [seconds, first, count] = [values.seconds ?? 0, values.seed ?? 1, values.count ?? 200].map(
    Number,
  );
  let [seed, lines, differences] = [first, 0, 0];
  const report = ({ message }) => (differences++, console.log(message));
  do {
    for (const network of ['argo', 'preload']) lines += await compare(network, seed, count, report);
    await world.cleanUp();
    seed += count;
  } while (process.uptime() < seconds);
  console.log(`${seed - first} programs, ${lines} events compared, ${differences} differences`);
  process.exitCode = differences > 0 ? 1 : 0;
}

if (require.main === module) main().finally(() => world.close());

module.exports = { compare };
