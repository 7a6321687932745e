import type { SerializedMessage } from '../app/plugin/index.js';
import { NO_BYTES, concat } from '../codec/bytes.js';
import { RoomPush, StatePart } from '../codec/room/room-protocol.js';
import { ownPush, type Seat } from './seat.js';
import type { InternalTrackedState } from './state/state-sync.js';
import type { View } from './types.js';

const HEADS = Object.values(StatePart).map((part) => Uint8Array.of(part));

/** Sends a room's state to its players. It runs within a turn, so they never see half of a change. */
export class Patcher {
  constructor(
    private readonly roomId: string,
    readonly state: InternalTrackedState,
    private readonly seats: ReadonlyMap<string, Seat>,
  ) {}

  patch(): void {
    const views: View[] = [];
    for (const seat of this.seats.values()) if (seat.synced) views.push(seat.view);
    this.state.patch(views, this.#send);
  }

  /** Pending changes go to the others first: the newcomer would otherwise get them twice. */
  sendSnapshot(seat: Seat): void {
    this.patch();
    seat.send(this.#push(StatePart.Description, this.state.description));
    seat.send(this.#push(StatePart.Snapshot, this.state.snapshot(seat.view)));
    seat.synced = true;
  }

  readonly #send = (shared: Uint8Array, own: ReadonlyMap<View, Uint8Array> | undefined): void => {
    // Built before any is sent, since a send can run the game's hooks, and those may encode again.
    const common = shared.length > 0 ? this.#push(StatePart.Patch, shared) : undefined;
    const kept = common && own ? (common.payload as Uint8Array).subarray(1) : NO_BYTES;
    for (const seat of this.seats.values()) {
      if (!seat.synced) continue;
      const extra = own?.get(seat.view);
      const message = extra ? this.#push(StatePart.Patch, kept, extra) : common;
      if (message) seat.send(message);
    }
  };

  #push(part: number, bytes: Uint8Array, more = NO_BYTES): SerializedMessage {
    return ownPush(this.roomId, RoomPush.State, concat([HEADS[part]!, bytes, more]));
  }
}
