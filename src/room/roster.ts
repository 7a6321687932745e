const NONE: readonly never[] = [];

/** Lists by key, which are replaced and never changed, so that a caller can remove from one while it walks it. */
export class ListMap<Value> {
  readonly #lists = new Map<string, readonly Value[]>();

  get(key: string): readonly Value[] {
    return this.#lists.get(key) ?? NONE;
  }

  /** The empty key, which is the uid of all who are not logged in, holds nothing. */
  add(key: string, value: Value): void {
    if (key !== '') this.#lists.set(key, [...this.get(key), value]);
  }

  remove(key: string, value: Value): void {
    const rest = this.get(key).filter((other) => other !== value);
    if (rest.length > 0) this.#lists.set(key, rest);
    else this.#lists.delete(key);
  }
}

/** The rooms of one type on this node in which each session and each user has a seat or a reservation. */
export class Roster<Room> {
  readonly bySession = new ListMap<{ readonly room: Room }>();
  readonly byUid = new ListMap<{ readonly room: Room }>();

  /** `onUser` hears of a user's first entry, and of the end of their last. */
  constructor(private readonly onUser: (uid: string, enrolled: boolean) => void) {}

  /** Returns a function that takes the entry out again. */
  add(room: Room, sessionId: string, uid: string): () => void {
    const entry = { room };
    this.bySession.add(sessionId, entry);
    this.byUid.add(uid, entry);
    if (this.byUid.get(uid).length === 1) this.onUser(uid, true);
    return () => {
      this.bySession.remove(sessionId, entry);
      this.byUid.remove(uid, entry);
      if (uid !== '' && this.byUid.get(uid).length === 0) this.onUser(uid, false);
    };
  }

  /** A user's are counted together, or each new login could leave seats behind. */
  roomsOf(sessionId: string, uid: string): Set<Room> {
    return new Set([...this.bySession.get(sessionId), ...this.byUid.get(uid)].map(({ room }) => room));
  }
}
