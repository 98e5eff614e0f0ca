export { reachDriver } from './availability';
export { examineDriver } from './diagnosis';
export { DeviceTransport } from './backend';
