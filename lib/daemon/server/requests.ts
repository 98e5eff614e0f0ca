// Reads the payloads of a client's requests. Each reader throws an error that names what is wrong.
import { XEN_ARGO_DOMID_ANY as ANY } from '../../abi/constants';
import type { Dial, Handover, Route } from '../../backends/contract';
import { domainName } from '../../domains/names';
import { unpackBatch } from '../../support/batch';
import * as validate from '../../support/validate';
import * as frames from '../wire/frames';
import type { PortRequest } from './ports';

export function readDial(frame: frames.Frame): Dial & { incarnation: number } {
  const fields = frames.fieldsOf(frame);
  const { domain, port, incarnation = 0, localPort = 0, ringSize, willRetry } = fields;
  return {
    to: { domain: validate.domainId('domain', domain), port: validate.uint32('port', port) },
    incarnation: validate.uint32('incarnation', incarnation),
    localPort: validate.uint32('localPort', localPort),
    ringSize: ringSize === undefined ? undefined : validate.ringSize('ringSize', ringSize),
    willRetry: validate.flag('willRetry', willRetry),
  };
}

function readHandover(value: unknown): Handover {
  const { ms, since, follows } = validate.object('handover', value) as Record<string, unknown>;
  if (!Array.isArray(follows)) throw validate.typeError('follows', 'an array', follows);
  return {
    ms: validate.milliseconds('ms', ms),
    since: validate.integer('since', since, 0, Number.MAX_SAFE_INTEGER),
    follows: follows.map((each) => domainName('follows', each)),
  };
}

export function readPortRequest(frame: frames.Frame): { request: PortRequest; mark: unknown } {
  const fields = frames.fieldsOf(frame);
  const { port, partner, size, fullSize = size, handover, stallTimeout, type, mark } = fields;
  const binding = {
    port: validate.integer('port', port, 1, 0xffffffff),
    partner: partner === ANY ? ANY : validate.domainId('partner', partner),
    size: validate.ringSize('size', size),
    handover: handover === undefined ? undefined : readHandover(handover),
  };
  const rest =
    frame.type === frames.BIND
      ? { type: validate.uint32('type', type), fullSize: validate.ringSize('fullSize', fullSize) }
      : { stallTimeout: frames.duration('stallTimeout', stallTimeout) };
  return { request: { ...binding, ...rest }, mark };
}

export function readBatch({ payload }: frames.Frame): { route: Route; messages: Buffer[] } {
  const route = {
    domain: validate.domainId('domain', payload.readUInt32LE(0)),
    port: payload.readUInt32LE(4),
    fromPort: payload.readUInt32LE(8),
    type: payload.readUInt32LE(12),
  };
  const messages = unpackBatch(payload.subarray(frames.ROUTE_SIZE));
  if (!messages) throw frames.violation('a batch of datagrams has the wrong length');
  return { route, messages };
}
