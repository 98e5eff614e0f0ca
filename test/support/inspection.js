// Runs `xen-argo connections` and `xen-argo capture`, and reads a capture with tshark.
const assert = require('node:assert/strict');
const { execFile } = require('node:child_process');
const fs = require('node:fs');
const { promisify } = require('node:util');

const { cli, follow, MAIN } = require('./cli');

/** The rest of the machine may be busy. */
const PATIENT = ['--timeout', '30'];

async function connections(place, options) {
  const { code, stdout, stderr } = await cli(place, ['connections', '--json', ...PATIENT], options);
  assert.deepEqual([code, stderr], [0, '']);
  return JSON.parse(stdout);
}

/** Resolves once it is attached. `stop()` resolves to the counts that it reports. */
async function startCapture(place, ...words) {
  const running = follow(place.spawn('node', [MAIN, 'capture', ...PATIENT, ...words.map(String)]));
  await running.ready(/capturing in domain/);
  running.stop = async () => {
    running.child.kill('SIGINT');
    assert.equal((await running.done).code, 0, running.stderr);
    const [, captured, dropped] = /(\d+) packets captured, (\d+) dropped/.exec(running.stderr);
    return { captured: Number(captured), dropped: Number(dropped) };
  };
  return running;
}

function doorsOf(bus) {
  const names = fs.readdirSync(bus.path).filter((name) => name.startsWith('xen-argo-door.'));
  return names.map((name) => `${bus.path}/${name}`);
}

async function tshark(file, ...args) {
  const options = { maxBuffer: 256 << 20 };
  return (await promisify(execFile)('tshark', ['-n', '-r', file, ...args], options)).stdout;
}

/** For each packet, an object with these fields. */
async function packets(file, fields, ...args) {
  const columns = fields.flatMap((field) => ['-e', field]);
  const lines = (await tshark(file, '-T', 'fields', ...columns, ...args)).split('\n').slice(0, -1);
  return lines.map((line) => Object.fromEntries(line.split('\t').map((v, i) => [fields[i], v])));
}

module.exports = { connections, doorsOf, packets, startCapture, tshark };
