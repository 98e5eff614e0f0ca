// How another process reaches this one. Each handle holds a FIFO that has been deleted, so the only
// way to it is /proc/PID/fd, where Linux admits the owner and root. That works through any sandbox,
// and a process that is killed leaves nothing behind.
import { constants, unlinkSync } from 'node:fs';

import type { File } from '../native/addon';
import { loadedAddon } from '../native/load';
import type { Transport } from '../transports/contract';

export interface Door {
  readonly file: File;
  /** Where this process can make files. */
  readonly folder: string;
  close(): void;
}

/** How the names of the doors in this transport's domain begin. A real domain is a whole machine. */
export function doorPrefix({ place, domain }: Transport): string {
  if (place === undefined) return 'xen-argo-door.xen.';
  let hash = 0;
  for (let i = 0; i < place.length; i++) hash = (Math.imul(hash, 33) + place.charCodeAt(i)) >>> 0;
  return `xen-argo-door.${hash}-${domain}.`;
}

/** Undefined where there can be none. The handle works all the same. `id` ends the door's name. */
export function openDoor(
  transport: Transport,
  id: number,
  onKnock: (door: Door) => void,
): Door | undefined {
  const addon = loadedAddon();
  // Node's permission model would let the addon make a file that we may not delete.
  if (!addon || 'permission' in process) return undefined;
  for (const folder of ['/dev/shm', '/tmp', '/run']) {
    const path = `${folder}/${doorPrefix(transport)}${id}`;
    if (addon.makeFifo(path) < 0) continue;
    const fd = addon.open(path, constants.O_RDWR | constants.O_NONBLOCK | constants.O_NOFOLLOW);
    try {
      unlinkSync(path);
    } catch {
      // Only its owner can open it, and no command takes it for a door.
    }
    if (fd < 0) break;
    const file = new addon.File(fd);
    const door = { file, folder, close: file.close.bind(file) };
    file.watch(() => {
      try {
        onKnock(door);
      } catch {
        // Being looked at must not end a process. Whoever knocked sees that it does not answer.
        while (file.read(new Uint8Array(4096)) > 0);
      }
    });
    return door;
  }
  return undefined;
}
