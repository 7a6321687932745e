import { GameError, type CloseReason } from '../../src/codec/errors.js';
import { addressOf, withoutAddress } from '../../src/codec/framing/routes.js';
import { RoomPush, type Welcome } from '../../src/codec/room/room-protocol.js';
import type { Client, Tap } from '../client.js';
import { Handle } from './handle.js';
import { withTexts } from './reading.js';
import type { StateReader } from './types.js';

const LOST: CloseReason = { code: 'ROOM_LOST', message: "The room's node has gone, or has lost this player" };

/** Takes one client's pushes to the handles of its rooms, and ends the handles whose room or session is gone. */
export class Switchboard implements Tap {
  reader: StateReader | undefined;
  readonly #handles = new Map<string, Handle>();
  /** Those that the server has seated, and that no join has returned yet. */
  readonly #unclaimed = new Map<string, Handle>();
  readonly #types = new Set<string>();
  #joins = 0;

  constructor(private readonly client: Client) {
    client.on('status', (status) => {
      // If the session is now on another gate, a call is what leads the room to it.
      if (status === 'open') return this.#check();
      if (status === 'resuming') return;
      const reason = client.closeReason ?? {
        code: 'SESSION_LOST',
        message: 'The session could not be resumed',
      };
      for (const handle of this.#handles.values()) this.#end(handle, reason);
    });
  }

  /** Losing a node that only answered for this type is no news to the game. */
  use(type: string): void {
    this.#types.add(type);
  }

  async join(ask: () => Promise<Welcome>): Promise<Handle> {
    this.#joins++;
    try {
      const { id } = withTexts<Welcome>(await ask(), 'id');
      const handle = this.#unclaimed.get(id);
      if (!handle) throw new GameError('INTERNAL', 'The room did not greet the player');
      this.#unclaimed.delete(id);
      // A task of its own comes after every continuation of the code that awaits the join.
      (globalThis.setImmediate ?? setTimeout)(() => handle['~release']());
      return handle;
    } finally {
      this.#joins--;
      this.#leaveUnclaimed();
    }
  }

  onPush(addressed: string, body: unknown): boolean {
    const [id, route] = [addressOf(addressed), withoutAddress(addressed)];
    if (id === undefined) return false;
    const handle = this.#handles.get(id);
    if (route === RoomPush.Joined) this.#onJoined(withTexts<Welcome>(body, 'id', 'type', 'playerId'), handle);
    else if (handle && route === RoomPush.Left)
      this.#end(handle, withTexts<CloseReason>(body, 'code', 'message'));
    else handle?.['~receive'](route, body);
    return true;
  }

  onError(route: string, error: GameError): boolean {
    const id = addressOf(route);
    if (id === undefined) {
      if (error.code !== 'SERVICE_LOST' || !this.#types.has(route)) return false;
      this.#check(route);
    } else if (error.code !== 'NOT_IN_ROOM' && error.code !== 'UNAVAILABLE') {
      this.#handles.get(id)?.['~report'](withoutAddress(route), error);
    } else {
      // If the room is gone, `leave` says so once, in place of an error for each notify.
      const handle = this.#handles.get(id);
      if (handle)
        void this.#isStillIn(handle).then((yes) => yes && handle['~report'](withoutAddress(route), error));
    }
    return true;
  }

  #onJoined(welcome: Welcome, former: Handle | undefined): void {
    if (former) this.#end(former, LOST);
    const handle = new Handle(this.client, welcome, this.reader);
    this.#handles.set(handle.id, handle);
    this.#unclaimed.set(handle.id, handle);
    this.#leaveUnclaimed();
  }

  /** Their joins were cancelled or timed out too late to stop them. */
  #leaveUnclaimed(): void {
    if (this.#joins > 0) return;
    for (const handle of this.#unclaimed.values()) handle['~giveUp']().catch(console.error);
    this.#unclaimed.clear();
  }

  #check(type?: string): void {
    for (const handle of this.#handles.values())
      if ((type ?? handle.type) === handle.type) void this.#isStillIn(handle);
  }

  /** Only an answer that the room is gone ends the handle. */
  async #isStillIn(handle: Handle): Promise<boolean> {
    await handle['~check']().catch(({ code }: GameError) => {
      if (['NOT_IN_ROOM', 'UNAVAILABLE', 'NOT_FOUND'].includes(code)) this.#end(handle, LOST);
    });
    return !handle.leaveReason;
  }

  #end(handle: Handle, reason: CloseReason): void {
    if (this.#handles.get(handle.id) === handle) this.#handles.delete(handle.id);
    handle['~end'](reason);
  }
}
