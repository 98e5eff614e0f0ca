import { ArgoUnavailableError } from '../../../../abi/errors';

export function damaged(path: string, what: string): ArgoUnavailableError {
  return new ArgoUnavailableError(
    'state-damaged',
    'EBADMSG',
    `${path} is damaged: ${what}.`,
    'Stop the programs that use it, then remove it.',
  );
}

export function deleted(path: string, name: string): ArgoUnavailableError {
  return new ArgoUnavailableError(
    'state-damaged',
    'ESTALE',
    `${path} was deleted while in use: its file ${name} is gone.`,
    'Start the programs that use it again. If logind did it when its user logged out (RemoveIPC), ' +
      'keep the folder outside /dev/shm.',
  );
}

export function unsafe(path: string, what: string): ArgoUnavailableError {
  return new ArgoUnavailableError(
    'state-unsafe',
    'EACCES',
    `${path} is not private: ${what}.`,
    'Use a folder that you own and that nobody else can write (chmod 700).',
  );
}

export function tooNew(path: string, found: number, known: number): ArgoUnavailableError {
  return new ArgoUnavailableError(
    'state-too-new',
    'EPROTO',
    `${path} has format version ${found}, and this release of xen-argo knows ${known}.`,
    'Upgrade xen-argo to the release that the other programs there use.',
  );
}
