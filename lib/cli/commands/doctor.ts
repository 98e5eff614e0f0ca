import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';

import type { Command } from 'commander';

import { type Check, diagnose, open, type OpenOptions } from '../..';
import { XEN_ARGO_DOMID_ANY } from '../../abi/constants';
import { backendOptions } from '../arguments';
import { codeOf } from '../messages';
import { answer, table } from '../stdio/output';

const TIMEOUT_MS = 5000;

/** The message is sent after we have gone to sleep, so that it also takes a wake-up. */
async function messageToSelf(options: OpenOptions): Promise<Check> {
  const name = 'message';
  const argo = await open(options);
  try {
    // The driver backend gives that for an id that it cannot learn.
    if (argo.domain === XEN_ARGO_DOMID_ANY) {
      return { name, ok: true, detail: "not tried: only root can learn this domain's id" };
    }
    const socket = argo.createSocket({ partner: argo.domain, ringSize: 1024 });
    const sent = randomBytes(64);
    const arrival = once(socket, 'message', { signal: AbortSignal.timeout(TIMEOUT_MS) });
    const sending = sleep(20).then(() => socket.send(sent, socket.address()));
    const [[received]] = (await Promise.all([arrival, sending])) as [[Buffer], unknown];
    const ok = sent.equals(received);
    return { name, ok, detail: ok ? 'sent to this domain and received' : 'it arrived damaged' };
  } catch (error) {
    // A FLASK policy that lets a domain talk to others seldom lets it talk to itself.
    if (codeOf(error) === 'EACCES' && argo.backend !== 'software') {
      return { name, ok: true, detail: `not possible to itself: ${(error as Error).message}` };
    }
    const late = codeOf(error) === 'ABORT_ERR';
    return { name, ok: false, detail: late ? 'it never arrived' : (error as Error).message };
  } finally {
    await argo.close();
  }
}

export function define(command: Command): void {
  command
    .description('check that Argo works here, and say what to change if not')
    .option('--json', 'answer in JSON')
    .action(async ({ json }: { json?: boolean }) => {
      const options = backendOptions(command);
      const found = diagnose(options);
      if (found.ok) {
        const check = await messageToSelf(options);
        found.checks.push(check);
        if (!check.ok) Object.assign(found, { ok: false, problem: check.detail });
      }
      const lines = table(
        found.checks.map(({ ok, name, detail }) => [ok ? 'ok' : 'FAIL', name, detail]),
      );
      const reach = found.backend === 'software' ? ' It reaches no other Xen domain.' : '';
      const verdict = found.ok ? `works.${reach}` : 'does not work.';
      lines.push('', `The ${found.backend} backend ${verdict}`);
      if (found.remedy) lines.push(`Remedy: ${found.remedy}`);
      answer(json, found, lines);
      process.exitCode = found.ok ? 0 : 1;
    });
}
