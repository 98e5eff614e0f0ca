export { BusHypervisor } from './hypervisor';
export { Bus, busParent, LENIENT, NO_DOMAIN } from './bus';
export { memoryFolders } from './memory-storage';
export * as toolstack from './toolstack';
