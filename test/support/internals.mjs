// What the tests reach into. scripts/build.js makes build/internals.js of it, with its own copy of
// the library, so that none of this is in the package.
export * as library from '../../lib/index';
export { NotifyList } from '../../lib/abi/notify-list';
export { openBackend } from '../../lib/backends/select';
export { SharedRing } from '../../lib/backends/software/shared-ring';
export { reachXen } from '../../lib/backends/xen/availability';
export { isXenGuest } from '../../lib/backends/xen/detect';
export { GrantPages } from '../../lib/backends/xen/grant-pages';
export * as hypercalls from '../../lib/backends/xen/hypercalls';
export { Ledger } from '../../lib/backends/xen/ledger';
export { Poller } from '../../lib/backends/xen/poller';
export { RamfsPages } from '../../lib/backends/xen/ramfs-pages';
export { RingRecord, UNREGISTER } from '../../lib/backends/xen/record';
export { RingReader } from '../../lib/domain/ring-reader';
export { addon } from '../../lib/native/load';
export { receiveBuffer } from '../../lib/native/receive-buffer';
export * as settings from '../../lib/support/settings';
export { Domain } from '../../lib/domain/domain';
export { Session } from '../../lib/protocol/session';
export { RingTransport } from '../../lib/transports/ring/transport';
export { openTransport } from '../../lib/transports/select';
export { DeviceChannel } from '../../lib/transports/device/channel';
export { driverRingSize } from '../../lib/transports/device/descriptor';
export { Linger } from '../../lib/transports/device/linger';
export { XenstoreDirectory } from '../../lib/host/xenstore-directory';
export { Spinner } from '../../lib/backends/spinner';
export { Budget } from '../../lib/domain/budget';
export { Dispatcher } from '../../lib/domain/dispatcher';
