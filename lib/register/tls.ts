// TLS wraps its handle while its socket is being made, so that is when it must get ours.
import type { Socket } from 'node:net';

import { isArgoHost } from './hosts';
import { library } from './library';
import { normalize } from './net';
import { replace } from './replace';

export function divertTls(): void {
  if (!process.versions.openssl) return;
  const tls = process.getBuiltinModule('node:tls');
  // Without it, connect() replaces the handle, as Node does when it tries a second address.
  if (!('_wrapHandle' in tls.TLSSocket.prototype)) return;
  /** Whether the TLS socket that is made next is for Argo. */
  let isOurs = false;

  replace(
    tls,
    'connect',
    (connect) =>
      function (...args) {
        const extras = args.slice(1, 3).filter((argument) => typeof argument === 'object');
        const { host, path, socket } = { ...normalize(args)[0], ...extras[0] } as Record<
          string,
          unknown
        >;
        isOurs = !path && !socket && isArgoHost(host);
        try {
          return connect.apply(this, args);
        } finally {
          isOurs = false;
        }
      },
  );

  replace<Socket>(
    tls.TLSSocket.prototype,
    '_wrapHandle',
    (wrapHandle) =>
      function (wrap, handle, ...rest) {
        if (isOurs) handle ??= library().handleFor(this);
        isOurs = false;
        return wrapHandle.call(this, wrap, handle, ...rest);
      },
  );
}
