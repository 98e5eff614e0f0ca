// What our own tests reach into. The package does not export it.
export { NotifyList } from './abi/notify-list';
export { openBackend } from './backends/select';
export { SharedRing } from './backends/software/shared-ring';
export { reachXen } from './backends/xen/availability';
export { isXenGuest } from './backends/xen/detect';
export { GrantPages } from './backends/xen/grant-pages';
export * as hypercalls from './backends/xen/hypercalls';
export { Ledger } from './backends/xen/ledger';
export { RamfsPages } from './backends/xen/ramfs-pages';
export { RingRecord, UNREGISTER } from './backends/xen/record';
export { RingReader } from './domain/ring-reader';
export { addon } from './native/load';
