import type { Agent } from 'node:http';

import { openBackend } from '../backends/select';
import { ArgoCore } from '../domain/handle';
import { type OpenOptions, resolveOptions } from '../backends/options';
import * as validate from '../support/validate';
import { type ArgoAgentOptions, createAgent } from './agent';
import { DatagramSocket, type SocketOptions } from './datagram/socket';
import {
  type ConnectOptions,
  dialPlan,
  type ServerOptions,
  streamSettings,
} from './stream/options';
import { ArgoServer } from './stream/server';
import { Stack } from './stream/stack';
import { ArgoStream } from './stream/stream';

/** A handle that is garbage collected closes when idle, so a server that may yet listen holds on to it. */
const handles = new WeakMap<ArgoServer, Argo>();

/** This domain's Argo: the four operations, and sockets on top of them. */
export class Argo extends ArgoCore {
  private readonly stack = new Stack(this.state);

  /** The socket is bound when this returns. */
  createSocket(options: SocketOptions): DatagramSocket {
    return new DatagramSocket(this.state, options);
  }

  createServer(onConnection?: (stream: ArgoStream) => void): ArgoServer;
  createServer(options: ServerOptions, onConnection?: (stream: ArgoStream) => void): ArgoServer;
  createServer(
    first: ServerOptions | ((stream: ArgoStream) => void) = {},
    second?: (stream: ArgoStream) => void,
  ): ArgoServer {
    const [options, listener] = typeof first === 'function' ? [{}, first] : [first, second];
    const server = new ArgoServer(this.stack, options);
    handles.set(server, this);
    return listener ? server.on('connection', validate.callback('onConnection', listener)) : server;
  }

  /** A wrong argument or a closed handle throws. Any other failure is an `error` event. */
  connect(options: ConnectOptions, onConnect?: () => void): ArgoStream {
    const settings = streamSettings(options);
    const plan = dialPlan(options);
    const signal = validate.abortSignal('signal', options.signal);
    const timeout = validate.milliseconds('timeout', options.timeout ?? 0);
    validate.callback('onConnect', onConnect);
    this.state.assertOpen('connect');

    const stream = new ArgoStream(this.stack, plan.to, settings);
    if (timeout) stream.setTimeout(timeout);
    if (onConnect) stream.once('connect', onConnect);
    stream.dial(plan, signal);
    return stream;
  }

  /** An `http.Agent` for which the host `1.0.0.N` is domain N. */
  createAgent(options: ArgoAgentOptions = {}): Agent {
    return createAgent((to) => this.connect(to), validate.object('options', options));
  }
}

/** Opens Argo for this domain, and reclaims the rings of processes that have died in it. */
export function open(options: OpenOptions = {}): Promise<Argo> {
  return new Promise((resolve) => {
    const backend = openBackend(resolveOptions(options));
    try {
      backend.reclaim();
      resolve(new Argo(backend));
    } catch (error) {
      backend.close();
      throw error;
    }
  });
}
