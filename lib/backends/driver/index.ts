export { reachDriver } from './availability';
export { examineDriver } from './diagnosis';
export { DriverBackend } from './backend';
