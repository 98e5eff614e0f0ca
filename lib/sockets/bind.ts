import { ArgoError, hasCode } from '../abi/errors';
import { ephemeralPort } from '../support/ports';

const ATTEMPTS = 8;

/**
 * Opens one ring for each partner, on one port, or none at all. Port 0 asks for any free port.
 */
export function bindAll<T extends { close(): void }>(
  domain: number,
  wanted: number,
  partners: readonly number[],
  open: (port: number, partner: number) => T,
): { port: number; bound: T[] } {
  for (let attempt = 1; ; attempt++) {
    const port = wanted || ephemeralPort();
    const bound: T[] = [];
    try {
      for (const partner of partners) bound.push(open(port, partner));
      return { port, bound };
    } catch (error) {
      for (const ring of bound) ring.close();
      if (!hasCode(error, 'EEXIST')) throw error;
      if (wanted || attempt === ATTEMPTS)
        throw new ArgoError('EADDRINUSE', 'bind', { domain, port });
    }
  }
}
