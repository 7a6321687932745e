import type { SerializedMessage } from '../../app/plugin/index.js';
import { NO_BYTES, concat } from '../../codec/bytes.js';
import { RoomPush, StatePart } from '../../codec/room/room-protocol.js';
import type { View } from '../public-types.js';
import type { InternalTrackedState } from '../state/state-sync.js';
import { systemPush, type Seat } from './seats.js';

const FIRST_BYTES = Object.values(StatePart).map((part) => Uint8Array.of(part));

/** Sends a room's snapshots and patches to its players. It runs in a turn, so they never see half of a change. */
export class StateSender {
  constructor(
    private readonly roomId: string,
    readonly state: InternalTrackedState,
    private readonly seats: ReadonlyMap<string, Seat>,
  ) {}

  sendPatch(): void {
    const views: View[] = [];
    for (const seat of this.seats.values()) if (seat.synced) views.push(seat.view);
    this.state.patch(views, this.#send);
  }

  /** Pending changes go to the other players first. The new player would otherwise get them twice. */
  sendSnapshot(seat: Seat): void {
    this.sendPatch();
    seat.send(this.#message(StatePart.Description, this.state.description));
    seat.send(this.#message(StatePart.Snapshot, this.state.snapshot(seat.view)));
    seat.synced = true;
  }

  readonly #send = (shared: Uint8Array, own: ReadonlyMap<View, Uint8Array> | undefined): void => {
    // Copied before anything is sent, because a send can run the game's hooks, and those may encode again.
    const common = shared.length > 0 ? this.#message(StatePart.Patch, shared) : undefined;
    const sharedCopy = common && own ? (common.payload as Uint8Array).subarray(1) : NO_BYTES;
    for (const seat of this.seats.values()) {
      if (!seat.synced) continue;
      const extra = own?.get(seat.view);
      const message = extra ? this.#message(StatePart.Patch, sharedCopy, extra) : common;
      if (message) seat.send(message);
    }
  };

  #message(part: number, bytes: Uint8Array, more = NO_BYTES): SerializedMessage {
    return systemPush(this.roomId, RoomPush.State, concat([FIRST_BYTES[part]!, bytes, more]));
  }
}
