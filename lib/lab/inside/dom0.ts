// The supervisor in dom0. Its standard input and output are the line to the host.
import { createReadStream, writeFileSync } from 'node:fs';

import { signalIfAlive } from '../process-set';
import { localRunner, spawnHere } from '../processes';
import { Supervisor } from '../supervisor';
import { encode, HEARTBEAT } from '../wire';
import { enter, HEARTBEAT_MS } from './settings';
import { XenDomain } from './xen-domain';

const SOCKET = '/run/xen-argo-lab';

const settings = enter();
// Unlike process.stdout, this goes on after a virtio port has taken only a part.
const write = writeFileSync.bind(undefined, 1);
const runner = localRunner((launch) => {
  const child = spawnHere({ ...launch, env: { ...launch.env, XEN_ARGO_LAB: SOCKET } }, true);
  return child.on('exit', () => signalIfAlive(-child.pid!, 'SIGKILL'));
});
const machine = { backend: 'xen', cpus: settings.cpus } as const;
const supervisor = new Supervisor(machine, (...guest) => new XenDomain(settings, ...guest));
void supervisor.listen(SOCKET).then(() => {
  supervisor.serve(createReadStream('', { fd: 0 }), write, runner);
  write(encode(HEARTBEAT));
  setInterval(write, HEARTBEAT_MS, encode(HEARTBEAT));
});
