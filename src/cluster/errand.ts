import type { ClientCall, Delegate } from '../app/plugin/index.js';
import { toErrorBody } from '../codec/body/error-body.js';
import type { GameError } from '../codec/errors.js';
import { packSent, type PackedCall } from './luggage.js';
import type { Destination, Providers } from './router.js';
import type { SentCall, Visit } from './visit.js';

/** On a gate: one call, from its turn until a backend has finished it. */
export class Errand implements SentCall, Delegate {
  destination: Destination | undefined;
  visit: Visit<Errand> | undefined;
  bounces = 0;
  /** It was about to be sent when its session began to move. */
  parked = false;
  /** It has its outcome, and its call is about to finish. */
  settled = false;

  constructor(
    private readonly sender: { send(errand: Errand, hasWaited?: boolean): void },
    readonly number: number,
    readonly call: ClientCall,
    readonly providers: Providers,
    private readonly onResolved: () => void,
    private readonly onRejected: (error: unknown) => void,
  ) {
    call.delegate = this;
  }

  resolve(): void {
    this.settled = true;
    this.onResolved();
  }

  reject(error: unknown): void {
    this.settled = true;
    this.onRejected(error);
  }

  /** The visit whose backend has the call now. */
  get #holder(): Visit<Errand> | undefined {
    return this.visit?.find(this.number) && this.visit;
  }

  /** The link has room. */
  resume(): void {
    this.sender.send(this, true);
  }

  unpark(): void {
    if (!this.parked) return;
    this.parked = false;
    this.sender.send(this);
  }

  onAbort(reason: GameError): void {
    this.destination?.peer.waiting.delete(this);
    this.#tellCancel(reason, false);
    this.visit?.take(this.number);
  }

  onCancel(reason: GameError): void {
    if (this.#holder) this.#tellCancel(reason, true);
    else this.call.abort(reason);
  }

  onTaken(items: number): void {
    const visit = this.#holder;
    visit?.peer.tell('taken', { handle: visit.handle, call: this.number, items });
  }

  pack(now: number): PackedCall['sent'] {
    const instance = this.#holder?.peer.record.instance;
    return instance === undefined
      ? undefined
      : packSent(this.call, instance, this.number, this.destination?.key, now);
  }

  #tellCancel(reason: GameError, keepTurn: boolean): void {
    const visit = this.#holder;
    visit?.peer.tell('cancel', {
      handle: visit.handle,
      call: this.number,
      error: toErrorBody(reason),
      keepTurn,
    });
  }
}
