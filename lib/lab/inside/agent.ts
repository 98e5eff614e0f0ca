// Runs in a guest, and starts programs there for dom0. Its only channel is the console.
import { createReadStream } from 'node:fs';

import { ProcessServer, spawnHere } from '../processes';
import { encode, type ProcessRequest, readMessages } from '../wire';
import { enter, HEARTBEAT_MS } from './settings';

/** What waits while the guest is saved and restored, which loses whatever is on the console. */
let held: object[] | undefined;

function send(message: object): void {
  if (held) held.push(message);
  else process.stdout.write(encode(message));
}

function setHushed(hushed: boolean): void {
  const messages = held ?? [];
  held = hushed ? messages : undefined;
  process.stdout.write(encode({ hushed }));
  if (!hushed) messages.forEach(send);
}

enter();
const processes = new ProcessServer(spawnHere, send);
readMessages(createReadStream('', { fd: 0 }), (request: ProcessRequest | { hush: boolean }) => {
  if ('hush' in request) setHushed(request.hush);
  else processes.take(request);
});
send({ alive: true });
setInterval(send, HEARTBEAT_MS, { alive: true });
