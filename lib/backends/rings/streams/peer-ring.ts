import type { Address } from '../../../abi/address';
import { TRUNK_PORT } from '../../../abi/limits';
import { MESSAGE_HEADER_SIZE } from '../../../abi/ring-math';
import { MAX_SEGMENT } from '../../../support/tuning';
import type { RingContext } from '../context';
import { HEADER_SIZE, PORT_SIZE } from '../protocol/frames';

/** Where the frames for a peer's port go. */
export interface PeerRing {
  readonly exists: boolean;
  /** The -errno with which asking failed, or 0. */
  readonly error: number;
  readonly viaTrunk: boolean;
  readonly maxSegment: number;
}

function probe(context: RingContext, address: Address, viaTrunk: boolean): PeerRing {
  const { exists, error, maxMessageSize } = context.probe(address);
  // Two segments fit in the ring, so that one can be copied in while the other is copied out.
  const half = ((maxMessageSize - MESSAGE_HEADER_SIZE) >> 5) << 4;
  const data = half - HEADER_SIZE - (viaTrunk ? PORT_SIZE : 0);
  return { exists, error, viaTrunk, maxSegment: Math.min(Math.max(data, 4), MAX_SEGMENT) };
}

export function findTrunk(context: RingContext, peer: number): PeerRing {
  return probe(context, { domain: peer, port: TRUNK_PORT }, true);
}

/** A ring on the port itself always wins, so that whoever has the trunk cannot take another's calls. */
export function findPeerRing(context: RingContext, to: Address, mayUseTrunk = true): PeerRing {
  const own = probe(context, to, false);
  if (own.exists || own.error || !mayUseTrunk || to.port === TRUNK_PORT) return own;
  const trunk = findTrunk(context, to.domain);
  return trunk.exists ? trunk : own;
}
