// Argo's handles beneath the sockets and servers that Node itself makes.
import type { Server, Socket } from 'node:net';

import { ERRNO } from '../abi/errno';
import type { Handle } from '../sockets/stream/handle';
import { inside, replaceHandle, type Request } from '../sockets/stream/node-internals';
import { addShortcuts } from '../sockets/stream/shortcuts';

export type Dial = (
  to: { address: string; port: number; localPort: number },
  complete: (status: number) => void,
) => void;

/** Has net.Socket's own connect() end in `dial`, whose `complete` takes 0 or -errno. */
export function makeConnectable(socket: Socket, handle: Handle, dial: Dial): Handle {
  let localPort = 0;
  const bind = (_: string, port = 0): number => {
    localPort = port;
    // net checks that it got the port that it asked for.
    handle.local = { domain: 0, port };
    return 0;
  };
  const connect = (request: Request, address: string, port: number): number => {
    Object.assign(handle, { connect: () => -ERRNO.EISCONN });
    dial({ address, port, localPort }, (status) => {
      request.oncomplete(status, inside(socket)._handle, request, true, true);
    });
    return 0;
  };
  addShortcuts(handle, socket);
  return Object.assign(handle, { bind, connect });
}

/** Puts such a handle in place of the one that the socket has. */
export function moveOnto(socket: Socket, handle: Handle): void {
  const former = inside(socket)._handle as { hasRef?(): boolean } | null;
  if (former?.hasRef?.() === false) handle.unref();
  replaceHandle(socket, handle);
}

/** Makes a net.Server listen through `ours`. It makes its own sockets, and applies its own limits. */
export function listenThrough(
  server: Server,
  ours: { address(): object; setReferenced(on: boolean): void; close(): void },
): { announce(): void; accept(handle: Handle): void; abandon(): void } {
  const internals = server as Server & { _handle: object | null; _listen2(): void };
  const listening = {
    onconnection: undefined as ((status: number, handle: Handle) => void) | undefined,
    listen: () => 0,
    close: ours.close.bind(ours),
    ref: ours.setReferenced.bind(ours, true),
    unref: ours.setReferenced.bind(ours, false),
    getsockname: (out: object) => void Object.assign(out, ours.address()),
  };
  internals._handle = listening;
  const announce = (): void => {
    if (!listening.onconnection) internals._listen2();
  };
  return {
    announce,
    accept(handle) {
      const adopt = addShortcuts.bind(undefined, handle);
      announce();
      server.prependOnceListener('connection', adopt);
      try {
        listening.onconnection!(0, handle);
      } finally {
        server.off('connection', adopt);
      }
    },
    abandon() {
      ours.close();
      internals._handle = null;
    },
  };
}
