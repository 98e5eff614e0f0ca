export { examineDaemon } from './availability';
export { DaemonTransport } from './backend';
