import { GameError } from '../../src/codec/errors.js';
import { withAddress } from '../../src/codec/framing/routes.js';
import {
  QUIET_MS,
  type JoinRequest,
  type ListChange,
  type RoomFilter,
  type RoomInfo,
  type Welcome,
} from '../../src/codec/room/room-protocol.js';
import type { Client } from '../client.js';
import { checked } from '../settings.js';
import type { AnyApi } from '../types.js';
import type { Handle } from './handle.js';
import { listIn, withTexts } from './reading.js';
import { Switchboard } from './switchboard.js';
import type { AnyRooms, Cancellable, Filtered, Joining, StateReader, UntypedRooms } from './types.js';

type TypeOf<Game extends AnyRooms> = keyof Game['~rooms'] & string;

/**
 * A player's place in one room. A join resolves to it.
 *
 * @example function draw(room: RoomHandle<typeof game, 'arena'>) {}
 */
export type RoomHandle<
  Game extends AnyRooms = UntypedRooms,
  Type extends TypeOf<Game> = TypeOf<Game>,
> = Handle<Game['~rooms'][Type]>;

type Join<Game extends AnyRooms, Before extends unknown[], More> = <Type extends TypeOf<Game>>(
  type: Type,
  ...rest: [...Before, ...Joining<Game['~rooms'][Type]['options'], More & Cancellable>]
) => Promise<RoomHandle<Game, Type>>;

/** Finds seats for one client. Each join resolves to a handle that has the room's state, or rejects with a `GameError`. */
export interface Matchmaker<Game extends AnyRooms = UntypedRooms> {
  /** Joins a room that is open and fits the filter, and makes one if there is none. */
  joinOrCreate: Join<Game, [], Filtered>;
  /** Makes a room and joins it. A private one is in no list, and has a `joinCode`. `metadata` may have the fields of its `filterBy`. */
  create: Join<Game, [], { metadata?: RoomFilter; private?: boolean }>;
  /** Joins a room by its id or its code. If the user has a seat there, this takes it back. */
  joinById: Join<Game, [idOrCode: string], unknown>;
  /** Waits for a match with players of the same filter and a like rating. `signal` leaves the queue. */
  queue: Join<Game, [], Filtered>;
  /** The rooms that are not private. */
  list(type: TypeOf<Game>, how?: Filtered): Promise<RoomInfo[]>;
  /**
   * As `list`, now and after each change, until the loop is left.
   *
   * @example for await (const list of lobby.watch('arena')) show(list);
   */
  watch(type: TypeOf<Game>, how?: Filtered & Cancellable): AsyncGenerator<RoomInfo[], void>;
  /** The rooms that keep a seat for this user, to take back with `joinById`. */
  seated(type: TypeOf<Game>): Promise<RoomInfo[]>;
}

export interface MatchmakerOptions {
  /** Reads the state of rooms: `schemaSync` from `kumquat/client/schema`. Without it, the client is sent none. */
  sync?: StateReader;
}

type How = JoinRequest & Cancellable;

const KINDS = {
  options: 'object, string, number or boolean',
  filter: 'object',
  metadata: 'object',
  private: 'boolean',
  signal: 'object',
};
const RETRY_MS = 250;
const MAX_RETRIES = 20;

/**
 * The way into a server's rooms.
 *
 * @example const room = await matchmaker<typeof game>(client).joinOrCreate('arena');
 */
export function matchmaker<Game extends AnyRooms = UntypedRooms>(
  anyClient: Client<AnyApi> | Client,
  options: MatchmakerOptions = {},
): Matchmaker<Game> {
  const client = anyClient as Client;
  const clock = client['~clock'];
  const board = (client['~tap'] ??= new Switchboard(client)) as Switchboard;
  const { sync } = checked('matchmaker', options, { sync: 'object' });
  board.reader = sync ?? board.reader;

  function read(action: string, type: string, how: How | undefined, ...names: (keyof typeof KINDS)[]): How {
    board.use(type);
    const kinds = Object.fromEntries(names.map((name) => [name, KINDS[name]]));
    return checked(action, how ?? {}, kinds as Record<keyof How, string>);
  }

  const join = (route: string, { signal, ...request }: How): Promise<Handle> =>
    board.join(() => client.request(route, { ...request, sync: sync?.name }, { signal }) as Promise<Welcome>);

  /** Opens a stream again when its node has gone or the session has moved. */
  async function* persist<Item>(
    route: string,
    { signal, ...request }: How,
  ): AsyncGenerator<[Item, fresh: boolean]> {
    for (let retries = 0; ; retries++) {
      const openedAt = clock.now();
      try {
        let fresh = true;
        for await (const item of client.stream(route, request, { signal, timeoutMs: 3 * QUIET_MS })) {
          yield [item as Item, fresh];
          fresh = false;
        }
        return;
      } catch (error) {
        if (clock.now() - openedAt > RETRY_MS * MAX_RETRIES) retries = 0;
        const { code } = error as GameError;
        const passing = code === 'UNAVAILABLE' || (code === 'TIMEOUT' && client.status === 'resuming');
        if (!passing || retries >= MAX_RETRIES) throw error;
        await new Promise<void>((resolve) => clock.setTimer(resolve, RETRY_MS * (0.5 + Math.random())));
      }
    }
  }

  const roomsAt = async (route: string, request: How): Promise<RoomInfo[]> =>
    listIn<RoomInfo>(await client.request(route, request), 'rooms');

  return {
    joinOrCreate: async (type: string, how?: How) =>
      join(`${type}.$joinOrCreate`, read('joinOrCreate', type, how, 'options', 'filter', 'signal')),
    create: async (type: string, how?: How) =>
      join(`${type}.$create`, read('create', type, how, 'options', 'metadata', 'private', 'signal')),
    joinById: async (type: string, id: string, how?: How) =>
      join(`${type}.$joinById`, { ...read('joinById', type, how, 'options', 'signal'), id }),
    async queue(type: string, how?: How) {
      const request = read('queue', type, how, 'options', 'filter', 'signal');
      for await (const [item] of persist<{ id?: unknown } | null>(`${type}.$queue`, request))
        if (typeof item?.id === 'string')
          return join(withAddress(item.id, `${type}.$enter`), { signal: request.signal });
      throw new GameError('INTERNAL', 'The queue ended without a match');
    },
    list: async (type: string, how?: How) => roomsAt(`${type}.$list`, read('list', type, how, 'filter')),
    seated: async (type: string) => roomsAt(`${type}.$seated`, read('seated', type, {})),
    async *watch(type: string, how?: How) {
      const list = new Map<string, RoomInfo>();
      const changes = persist<ListChange>(`${type}.$watch`, read('watch', type, how, 'filter', 'signal'));
      for await (const [change, fresh] of changes) {
        const [rooms, removed] = [listIn<RoomInfo>(change, 'rooms'), listIn<string>(change, 'removed')];
        if (fresh) list.clear();
        for (const id of removed) list.delete(id);
        for (const room of rooms) list.set(withTexts<RoomInfo>(room, 'id').id, room);
        if (fresh || rooms.length + removed.length > 0) yield [...list.values()];
      }
    },
  } as unknown as Matchmaker<Game>;
}
