// What the driver cannot tell: who this domain is, and who the others are.
import { XEN_ARGO_DOMID_ANY } from '../../abi/constants';
import { ArgoError } from '../../abi/errors';
import type { Directory } from '../../host/contract';
import { readSetting } from '../../support/files';

const XENFEAT_dom0 = 11;

export interface Identity {
  readonly host: Directory;
  /** This domain's id now, or XEN_ARGO_DOMID_ANY if it cannot be learned. It never rejects. */
  readId(): Promise<number>;
  close(): void;
}

/** Any user can learn this much. */
export function isDom0(): boolean {
  const features = readSetting('/sys/hypervisor/properties/features') ?? '';
  return ((parseInt(features.slice(-8), 16) >> XENFEAT_dom0) & 1) === 1;
}

export function openIdentity(): Identity {
  return {
    host: {
      list: () => Promise.reject(new ArgoError('ENOTSUP', 'lookup')),
      watch: () => () => undefined,
    },
    readId: () => Promise.resolve(isDom0() ? 0 : XEN_ARGO_DOMID_ANY),
    close: () => undefined,
  };
}
