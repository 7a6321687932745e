import type { Clock } from '../app/index.js';
import { ListMap } from './roster.js';

/** What a room's `admit` said of a guest whom it let in. */
export interface Admitted {
  readonly result?: unknown;
}

/** Someone for whom a seat is asked. */
export interface Guest {
  readonly sessionId: string;
  readonly uid: string;
  /** Already checked against the room's `input`. */
  readonly options: unknown;
  /** Absent if the node that heard the guest's call has no `admit`. */
  readonly admitted?: Admitted;
  /** The user's seat is not to be taken from a session that is playing. */
  readonly unlessPresent?: boolean;
  /** A room that keeps a seat for the user will not do. */
  readonly unlessSeated?: boolean;
}

export interface Reservation extends Guest {
  /** The room was made for this guest, so its lock does not apply, and its failure to start is theirs to hear. */
  readonly founder: boolean;
  /** It is for a seat that the guest has already, and takes no other. */
  readonly returning: boolean;
  /** It is being used, and no longer lapses. */
  readonly keep: () => void;
  readonly release: () => void;
}

/** The seats of one room that wait for their guests. */
export class Reservations {
  readonly #bySession = new Map<string, Reservation>();
  readonly #byUid = new ListMap<Reservation>();
  /** How many seats they take. */
  seats = 0;

  constructor(
    private readonly clock: Clock,
    private readonly lapseMs: number,
    private readonly room: { enrol(sessionId: string, uid: string): () => void; onSeatsChanged(): void },
  ) {}

  get size(): number {
    return this.#bySession.size;
  }

  ofSession(id: string): Reservation | undefined {
    return this.#bySession.get(id);
  }

  /** The one that a new request of this guest would replace. */
  find({ sessionId, uid }: Guest): Reservation | undefined {
    return this.ofSession(sessionId) ?? this.#byUid.get(uid)[0];
  }

  add(guest: Guest, founder: boolean, returning: boolean): void {
    const former = this.find(guest);
    const strike = this.room.enrol(guest.sessionId, guest.uid);
    const cancel = this.clock.setTimer(() => reservation.release(), this.lapseMs);
    let released = false;
    const reservation: Reservation = {
      ...guest,
      founder: founder || former?.founder === true,
      returning,
      keep: cancel,
      release: () => {
        if (released) return;
        released = true;
        cancel();
        strike();
        if (this.ofSession(guest.sessionId) === reservation) this.#bySession.delete(guest.sessionId);
        this.#byUid.remove(guest.uid, reservation);
        if (!returning) this.seats--;
        this.room.onSeatsChanged();
      },
    };
    this.#bySession.set(guest.sessionId, reservation);
    this.#byUid.add(guest.uid, reservation);
    if (!returning) this.seats++;
    former?.release();
  }

  releaseAll(): void {
    for (const reservation of this.#bySession.values()) reservation.release();
  }
}
