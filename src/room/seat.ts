import type { CloseReason, PushOptions } from '../app/index.js';
import { SerializedMessage, toReasonText, type BaseSession } from '../app/plugin/index.js';
import type { Payload } from '../codec/bytes.js';
import { MessageType } from '../codec/framing/message.js';
import { ignore } from '../runtime/promises.js';
import type { Player, View } from './types.js';

/** A push of the room itself. It passes no outbound hook: one that changed or withheld it would break the client. */
export function ownPush(address: string, route: string, payload: Payload): SerializedMessage {
  const message = new SerializedMessage(MessageType.Push, 0, route, false);
  message.address = address;
  message.payload = payload;
  message.isJson = typeof payload === 'string';
  return message;
}

/** What a seat needs from its room. */
export interface SeatHost {
  readonly id: string;
  remove(seat: Seat, reason: CloseReason): void;
  createView(): View;
}

/** A player, and the way to their present session. */
export class Seat implements Player {
  readonly uid: string;
  /** The client has a snapshot, and is sent patches. */
  synced = false;
  /** What the room's hooks have last been told. */
  reported: 'present' | 'away' = 'present';
  reportDue = false;
  left = false;
  /** The client gave up on taking the seat back, so it is kept as if the session had ended. */
  setAside = false;
  /** Ends the wait for the player to come back. */
  cancelWait: () => void = ignore;
  #view: View | undefined;

  constructor(
    private readonly room: SeatHost,
    readonly id: string,
    public session: BaseSession,
  ) {
    this.uid = session.uid;
  }

  get connected(): boolean {
    return !this.left && !this.setAside && this.session.connected && !this.session.closeReason;
  }

  get view(): View {
    return (this.#view ??= this.room.createView());
  }

  push(route: string, body: unknown, options?: PushOptions): void {
    if (this.left) return;
    const message = this.session.host.composer.push(route, body, this.session, options);
    message.address = this.room.id;
    this.send(message);
  }

  kick(reason = 'Kicked from the room'): void {
    this.room.remove(this, { code: 'KICKED', message: toReasonText(reason) });
  }

  send(message: SerializedMessage): void {
    if (!this.setAside) this.session.send(message);
  }
}
