// Compiled, strictly, against the installed package: once as a module and once as CommonJS.
import { get } from 'node:http';

import { type Address, ArgoError, ArgoUnavailableError, diagnose, open } from 'xen-argo';
import { xen_argo_addr } from 'xen-argo/abi';
import { createBus } from 'xen-argo/testing';

export async function use(to: Address): Promise<number> {
  const argo = diagnose().ok ? await open({ backend: 'auto' }) : await (await createBus()).open(1);
  const socket = argo.createSocket({ partner: [0, 1] });
  socket.on('message', (data, from) => void socket.send(data.subarray(from.port), from));
  argo.createServer((stream) => stream.pipe(stream)).listen({ port: 1, partner: 'any' });
  get('http://1.0.0.0/', { agent: argo.createAgent({ keepAlive: true }) });
  for await (const { type } of argo.registerRing({ port: 1, partner: 0 })) return type;

  try {
    // @ts-expect-error A partner has no default.
    argo.registerRing({ port: 1 });
    return argo.sendv({ to, data: [xen_argo_addr.encode({ aport: 1 })] });
  } catch (error) {
    // @ts-expect-error There is no such reason.
    if (error instanceof ArgoUnavailableError && error.reason === 'bad-luck') return 0;
    return error instanceof ArgoError && error.code === 'EAGAIN'
      ? error.errno
      : argo.connect(to).remoteDomain;
  }
}
