import type { Socket } from 'node:net';
import { WorkCount } from '../runtime/promises.js';
import type { Runtime } from '../runtime/runtime.js';
import { timeoutError, type Sleeper } from '../runtime/timer-wheel.js';
import { ConnectionCount } from './connection-limits.js';

/** A socket that the listener still owns: its protocol is not yet known, or it speaks plain HTTP. */
export interface PendingSocket extends Sleeper {
  /** The outermost socket: the TLS one, once there is one. */
  socket: Socket;
  address: string;
  /** The HTTP server has it, with timeouts of its own. */
  inHttp: boolean;
  /** It has an HTTP request that is not yet answered. */
  busy: boolean;
  /** Stops tracking it. Runs by itself when the socket closes. */
  readonly leave: () => void;
}

/** Bounds the number of pending sockets and the time that they have to show their protocol. */
export class PendingSockets {
  readonly #byEndpoints = new Map<string, PendingSocket>();
  readonly #count: ConnectionCount;
  readonly #present = new WorkCount();

  constructor(private readonly runtime: Runtime) {
    this.#count = new ConnectionCount(runtime.limits);
  }

  /** Starts tracking a socket, or closes it. A proxy's sockets do not count against its address. */
  admit(socket: Socket, address: string, isProxy: boolean): PendingSocket | undefined {
    const { timerWheel, clock, limits } = this.runtime;
    const counted = isProxy ? undefined : address;
    const refusal = this.#count.add(counted);
    if (refusal) return this.refuse({ socket, address }, refusal);

    const key = endpointsOf(socket);
    let gone = false;
    const pending: PendingSocket = {
      socket,
      address,
      inHttp: false,
      busy: false,
      sweepSlot: undefined,
      wake: () => {
        const late = timeoutError('The first packet', 'limits.handshakeTimeoutMs', limits.handshakeTimeoutMs);
        // One more poll: if it was this process that stalled, the bytes are waiting.
        setImmediate(() => gone || pending.inHttp || this.refuse(pending, late));
      },
      leave: () => {
        if (gone) return;
        gone = true;
        socket.off('close', pending.leave);
        timerWheel.cancel(pending);
        if (this.#byEndpoints.get(key) === pending) this.#byEndpoints.delete(key);
        this.#count.remove(counted);
        this.#present.end();
      },
    };
    socket.on('close', pending.leave);
    timerWheel.wakeAt(pending, clock.now() + limits.handshakeTimeoutMs);
    this.#byEndpoints.set(key, pending);
    this.#present.begin();
    return pending;
  }

  /** Finds the entry of a socket, or of the TLS socket that wraps it. */
  find(socket: Socket): PendingSocket | undefined {
    return this.#byEndpoints.get(endpointsOf(socket));
  }

  refuse(
    { socket, address }: Pick<PendingSocket, 'socket' | 'address'>,
    error: { code: string; message: string },
  ): undefined {
    const { code, message } = error;
    this.runtime.meter?.onRefusal('connection', code);
    this.runtime.log.limited('warn', `socket ${code}`, { address, code }, `Closed a socket: ${message}`);
    socket.destroy();
  }

  /** Closes those not in an HTTP exchange, and resolves when the others have left too. */
  drain(): Promise<void> {
    for (const pending of this.#byEndpoints.values()) if (!pending.busy) pending.socket.destroy();
    return this.#present.idle();
  }

  destroyAll(): Promise<void> {
    for (const pending of this.#byEndpoints.values()) pending.socket.destroy();
    return this.#present.idle();
  }
}

function endpointsOf(socket: Socket): string {
  return `${socket.remoteAddress} ${socket.remotePort} ${socket.localAddress}`;
}
