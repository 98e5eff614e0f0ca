import { debuglog } from 'node:util';

/** Writes to stderr under `NODE_DEBUG=xen-argo`. For what happens to a ring or connection, never to a message. */
export const trace = debuglog('xen-argo');
