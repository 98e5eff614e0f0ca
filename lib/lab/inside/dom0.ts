// The supervisor in dom0. Its standard input and output are the line to the host.
import { createReadStream, writeFileSync } from 'node:fs';

import { Supervisor } from '../supervisor';
import { encode, HEARTBEAT } from '../wire';
import { xenRunner } from './domain';
import { enter, HEARTBEAT_MS } from './settings';
import { XenDomain } from './xen-domain';

const SOCKET = '/run/xen-argo-lab';

const settings = enter();
// Unlike process.stdout, this goes on after a virtio port has taken only a part.
const write = writeFileSync.bind(undefined, 1);
const supervisor = new Supervisor({
  backend: 'xen',
  cpus: settings.cpus,
  dom0: xenRunner((launch) => ({ ...launch, env: { ...launch.env, XEN_ARGO_LAB: SOCKET } })),
  newDomain: (...guest) => new XenDomain(settings, ...guest),
  daemonFolder: () => '/run/xen-argo-daemon',
});
void supervisor.listen(SOCKET).then(() => {
  supervisor.serve(createReadStream('', { fd: 0 }), write);
  write(encode(HEARTBEAT));
  setInterval(write, HEARTBEAT_MS, encode(HEARTBEAT));
});
