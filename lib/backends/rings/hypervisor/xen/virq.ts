import { fstatSync } from 'node:fs';

import { VIRQ_ARGO } from '../../../../abi/constants';
import type { File } from '../../../../native/addon';
import { addon } from '../../../../native/load';
import { adopt, checkShortage, word } from '../../../../native/system';
import type { Roster } from '../shared/roster';
import { openDevice } from './availability';
import { IOCTL_EVTCHN_BIND_VIRQ, IOCTL_EVTCHN_NOTIFY } from './hypercalls';

const DEVICE = '/dev/xen/evtchn';
/** Words of a roster slot: the member's descriptor for the VIRQ plus one, or zero, and its port. */
const [VIRQ_FD, VIRQ_PORT] = [4, 5];

export interface Virq {
  readonly file: File;
  readonly port: number;
}

function copyFromMember(roster: Roster, slot: number, device: number): Virq | undefined {
  const fd = Atomics.load(roster.at(slot), VIRQ_FD) - 1;
  if (fd < 0 || !roster.isAlive(roster.tokenAt(slot))) return undefined;
  const port = roster.at(slot)[VIRQ_PORT]!;
  const copy = addon().copyDescriptor(roster.pidAt(slot), fd);
  if (checkShortage(copy, 'pidfd_getfd', DEVICE) < 0) return undefined;

  // The pid may be from another namespace. Only the file that bound a port may notify it.
  const file = adopt(copy);
  let isBound = false;
  try {
    isBound =
      fstatSync(copy).rdev === device &&
      checkShortage(file.ioctl(IOCTL_EVTCHN_NOTIFY, word(port)), 'ioctl', DEVICE) === 0;
  } finally {
    if (!isBound) file.close();
  }
  return isBound ? { file, port } : undefined;
}

/**
 * VIRQ_ARGO binds once in a domain. The first member binds it and the others copy its descriptor,
 * which needs no help from it. The binding then lasts as long as any of them.
 */
export function obtainVirq(roster: Roster): Virq | undefined {
  const file = adopt(openDevice('evtchn'));
  let virq;
  try {
    const device = fstatSync(file.fd).rdev;
    for (const slot of roster.others()) virq ??= copyFromMember(roster, slot, device);
    if (!virq) {
      const port = file.ioctl(IOCTL_EVTCHN_BIND_VIRQ, word(VIRQ_ARGO));
      if (checkShortage(port, 'ioctl', DEVICE) >= 0) virq = { file, port };
    }
  } finally {
    if (virq?.file !== file) file.close();
  }
  if (!virq) return undefined;

  roster.own[VIRQ_PORT] = virq.port;
  Atomics.store(roster.own, VIRQ_FD, virq.file.fd + 1);
  return virq;
}
