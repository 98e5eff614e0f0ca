// What the command and the package's entry points take from the library. See scripts/build.js.
import type * as daemonPart from './daemon/server';

export * as abi from './abi';
export * as index from '.';
export * as testing from './testing';
export { scheduler } from './loop/scheduler';
export { tools as inspectionTools } from './inspect/activity';
export { addon } from './native/load';
export * as unixSocket from './native/unix-socket';
export * as preload from './register/preload';

// eslint-disable-next-line @typescript-eslint/no-require-imports -- only the daemon runs it
export const daemon = (): typeof daemonPart => require('./daemon/server') as typeof daemonPart;
