export { examineDaemon } from './availability';
export { DaemonTransport } from './transport';
