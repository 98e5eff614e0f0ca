export { BusHypervisor } from './hypervisor';
export { Bus, busParent, defaultBusPath, LENIENT, NO_DOMAIN } from './bus';
export { removeMemoryFolder } from './memory-storage';
export * as toolstack from './toolstack';
