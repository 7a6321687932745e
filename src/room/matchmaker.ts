import type { Clock } from '../app/index.js';
import type { Provider } from '../app/plugin/index.js';
import { fromErrorBody } from '../codec/body/error-body.js';
import { GameError } from '../codec/errors.js';
import type { RoomFilter, RoomInfo } from '../codec/room/room-protocol.js';
import type { Directory, Entry } from './directory.js';
import { roomNotFound } from './door.js';
import { newCode, newRoomId, normalCode, type Blueprint, type Listing } from './listing.js';
import type { Booked, Booking, Peers } from './peers.js';
import type { Guest } from './reservations.js';
import type { RoomType } from './room-type.js';
import type { UserDirectory } from './user-directory.js';

/** After this many rooms have turned a guest away, a new one is made. */
const MAX_TRIES = 20;
/** Nodes report their load this often. Until they do, each room that they are given counts as one more. */
const LOAD_REPORT_MS = 1000;

export interface Order extends Omit<Blueprint, 'id' | 'joinCode'> {
  readonly guests: readonly Guest[];
  readonly private: boolean;
}

/** Picks rooms and nodes. It counts a seat as taken from the moment that it asks for it, so a crowd fills rooms exactly. */
export class Matchmaker {
  readonly #assigned = new Map<string, number>();
  #assignedSince = 0;

  constructor(
    private readonly clock: Clock,
    private readonly type: RoomType,
    private readonly peers: Peers,
    private readonly directory: Directory,
    private readonly users: UserDirectory,
  ) {}

  async joinOrCreate(guest: Guest, filter: RoomFilter): Promise<Listing> {
    const tried = new Set<Entry>();
    for (let entry; tried.size < MAX_TRIES && (entry = this.directory.findOpen(filter, tried));) {
      tried.add(entry);
      const { listing, refusal } = await this.#book(entry, { guests: [guest] });
      if (listing && !refusal) return listing;
    }
    return this.create({
      guests: [guest],
      options: guest.options,
      metadata: filter,
      private: false,
      matched: false,
    });
  }

  async joinById(guest: Guest, idOrCode: string, onlyBack: boolean): Promise<Listing> {
    const known = this.#find(idOrCode);
    // News of a room can be slower than its id.
    const node = known ? undefined : this.#nodeOf(idOrCode);
    const booking = { guests: [guest], onlyBack };
    const booked = known
      ? await this.#book(known, booking)
      : node && (await this.#ask(node, { id: idOrCode, ...booking }));
    if (booked?.refusal) throw fromErrorBody(booked.refusal);
    if (!booked?.listing) throw roomNotFound();
    return booked.listing;
  }

  /** A room as its own node has it now, after `onCreate`. The directory may not have its password yet. */
  async describe(idOrCode: string): Promise<RoomInfo | undefined> {
    const id = this.#find(idOrCode)?.listing.info.id ?? idOrCode;
    const node = this.#nodeOf(id);
    const booked = node && (await this.peers.book(node, { id, guests: [] }));
    return booked?.refusal ? undefined : booked?.listing?.info;
  }

  async create({ guests, options, metadata, matched, private: isPrivate }: Order): Promise<Listing> {
    const {
      name,
      options: { capacity },
    } = this.type;
    const tried = new Set<string>();
    let error = new GameError('UNAVAILABLE', `No node can make a room of "${name}" now`);
    for (let node; (node = this.#leastLoaded(tried));) {
      tried.add(node.tag);
      const [id, joinCode] = [newRoomId(node.tag), isPrivate ? this.#unusedCode() : undefined];
      const info = { id, type: name, playerCount: 0, capacity, locked: matched, metadata };
      const entry = this.directory.put(node.tag, {
        info,
        version: 0,
        listed: !isPrivate && !matched,
        joinCode,
      });
      const blueprint = { id, joinCode, matched, metadata, options };
      const { listing, refusal } = await this.#book(entry, { blueprint, guests });
      if (listing && !refusal) return listing;
      if (!refusal) throw new GameError('NOT_FOUND', 'The room closed as soon as it was made');
      error = fromErrorBody(refusal);
    }
    throw error;
  }

  #find(idOrCode: string): Entry | undefined {
    return this.directory.get(idOrCode) ?? this.directory.withCode(normalCode(idOrCode));
  }

  #nodeOf(id: string): Provider | undefined {
    return this.peers.all.find(({ tag }) => id.startsWith(tag));
  }

  async #book(entry: Entry, booking: Omit<Booking, 'id'>): Promise<Booked> {
    const { directory } = this;
    const { id } = entry.listing.info;
    const node = this.peers.all.find(({ tag }) => tag === entry.tag);
    entry.asking++;
    entry.taken += booking.guests.length;
    directory.recount(entry);
    try {
      const booked = node ? await this.#ask(node, { id, ...booking }) : {};
      // The room may have closed since, and must not come back.
      if (booked.listing && directory.get(id) === entry) directory.put(entry.tag, booked.listing);
      return booked;
    } finally {
      entry.asking--;
      if (booking.blueprint && entry.listing.version === 0) directory.remove(id);
      directory.recount(entry);
    }
  }

  async #ask(node: Provider, booking: Booking): Promise<Booked> {
    const booked = await this.peers.book(node, booking);
    if (!booked.refusal && node.tag !== this.peers.ownTag)
      for (const { uid } of booking.guests) this.users.onBooked(node.tag, uid);
    return booked;
  }

  #leastLoaded(skipped: ReadonlySet<string>): Provider | undefined {
    const now = this.clock.now();
    if (now - this.#assignedSince > LOAD_REPORT_MS) {
      this.#assigned.clear();
      this.#assignedSince = now;
    }
    const assigned = ({ tag }: Provider): number => this.#assigned.get(tag) ?? 0;
    const [node] = this.peers.all
      .filter(({ tag, draining }) => !draining && !skipped.has(tag))
      .toSorted((a, b) => a.load + assigned(a) - b.load - assigned(b));
    if (node) this.#assigned.set(node.tag, assigned(node) + 1);
    return node;
  }

  #unusedCode(): string {
    let code;
    do code = newCode();
    while (this.directory.withCode(code));
    return code;
  }
}
