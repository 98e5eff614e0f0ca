// Runs in a guest, and starts programs there for dom0. Its only channel is the console.
import { createReadStream } from 'node:fs';

import type { ProcessCall } from '../processes';
import { answerCalls, encode, HEARTBEAT } from '../wire';
import { xenRunner } from './domain';
import { enter, HEARTBEAT_MS } from './settings';

export type AgentCall = ProcessCall | { action: 'hush' | 'resume' };

/** What waits while the guest is saved and restored, which loses whatever is on the console. */
let held: object[] | undefined;
/** The answer to both calls, which does not wait. */
const HUSHED = {};

function send(message: { call: number; value?: unknown }): void {
  if (held && message.value !== HUSHED) held.push(message);
  else process.stdout.write(encode(message));
}

async function answer(call: AgentCall): Promise<unknown> {
  if ('id' in call) return runner(call);
  const messages = held ?? [];
  held = call.action === 'hush' ? messages : undefined;
  if (!held) process.stdout.write(messages.map(encode).join(''));
  return HUSHED;
}

enter();
const runner = xenRunner();
answerCalls(createReadStream('', { fd: 0 }), answer, send);
send(HEARTBEAT);
setInterval(send, HEARTBEAT_MS, HEARTBEAT);
