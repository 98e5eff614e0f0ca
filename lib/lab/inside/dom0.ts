// The supervisor in dom0. Its standard input and output are the line to the host.
import { createReadStream, writeFileSync } from 'node:fs';

import { type GuestProcess, signalIfAlive, spawnHere } from '../processes';
import { Supervisor } from '../supervisor';
import { encode, type Launch } from '../wire';
import { enter, HEARTBEAT_MS } from './settings';
import { XenDomain } from './xen-domain';

const SOCKET = '/run/xen-argo-lab';
const LAST_OUTPUT_MS = 2000;

/** What the program leaves running must not hold its output open, or the host would wait for ever. */
function spawnForHost(launch: Launch): GuestProcess {
  const child = spawnHere({ ...launch, env: { ...launch.env, XEN_ARGO_LAB: SOCKET } }, true);
  return child.on('exit', () => {
    signalIfAlive(-child.pid!, 'SIGKILL');
    const streams = [child.stdout, child.stderr];
    const timer = setTimeout(() => {
      for (const stream of streams) stream.destroy();
    }, LAST_OUTPUT_MS);
    // This listener runs after the one that waits for the line to the host.
    for (const stream of streams) stream.on('data', () => timer.refresh());
  });
}

const settings = enter();
// Unlike process.stdout, this goes on after a virtio port has taken only a part.
const write = (text: string): void => {
  writeFileSync(1, text);
};
const supervisor = new Supervisor({
  backend: 'xen',
  cpus: settings.cpus,
  spawn: spawnForHost,
  newDomain: (name, options, events) => new XenDomain(name, options, events, settings),
});
void supervisor.listen(SOCKET).then(() => {
  supervisor.serve(createReadStream('', { fd: 0 }), write);
  write(encode({ alive: true }));
  setInterval(write, HEARTBEAT_MS, encode({ alive: true }));
});
