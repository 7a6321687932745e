import { schema, t } from '@colyseus/schema';
import { Handler } from 'kumquat';
import { Room, rooms, type Player, type RoomContext, type Tick } from 'kumquat/room';
import { LARGE_ROOM_PLAYERS, TICK_MS } from '../scenario.js';
import { TickLatenessReporter } from './movement-room.js';

const Entity = schema({ x: t.float32().default(0), y: t.float32().default(0) });
type Entity = InstanceType<typeof Entity>;

/** At each tick one entity is removed, one is added, and the rest of these move. */
const CHANGES = 50;
const SEEN = 50;

/**
 * The room of the `--state` suite: many entities, of which a few change. With `views` the collection is hidden, and each
 * player sees 50 entities, half of which move. One of the others is exchanged at each tick.
 */
export function largeStateRooms(count: number, kind: 'array' | 'map', views: boolean) {
  const [list, map] = [t.array(Entity), t.map(Entity)];
  const State = schema({ list: views ? list.view() : list, map: views ? map.view() : map });

  @Room({ capacity: LARGE_ROOM_PLAYERS, tickMs: TICK_MS, sync: 'schema' })
  class LargeStateRoom extends TickLatenessReporter {
    readonly state = new State();
    /** Spread over the collection. */
    readonly #moving: Entity[] = [];
    readonly #resting: Entity[] = [];
    readonly #seen = new Map<Player, Entity[]>();
    /** The short-lived entities are the last of the collection, and the oldest of them goes first. */
    #lastKey = 0;

    constructor(readonly room: RoomContext) {
      super();
      for (let index = 0; index < count - CHANGES; index++) {
        const moves = index % Math.floor(count / CHANGES - 1) === 0 && this.#moving.length < CHANGES - 2;
        (moves ? this.#moving : this.#resting).push(this.#spawn());
      }
      for (let index = 0; index < CHANGES; index++) this.#spawn();
    }

    onJoin(player: Player) {
      if (!views) return;
      const first = this.room.players.size;
      const resting = Array.from({ length: SEEN / 2 }, () => this.#anyResting());
      for (const entity of [...this.#moving.slice(first, first + SEEN / 2), ...resting])
        player.view.add(entity);
      this.#seen.set(player, resting);
    }

    onLeave(player: Player) {
      this.#seen.delete(player);
    }

    onTick(tick: Tick) {
      this.recordLateness(tick);
      for (const entity of this.#moving) entity.x = entity.y = tick.number;
      if (kind === 'map') this.state.map.delete(String(this.#lastKey - CHANGES + 1));
      else this.state.list.splice(-CHANGES, 1);
      this.#spawn();
      for (const [{ view }, resting] of this.#seen) {
        view.remove(resting.shift()!);
        view.add(resting[resting.push(this.#anyResting()) - 1]!);
      }
    }

    @Handler()
    steer() {}

    #spawn(): Entity {
      const entity = new Entity();
      if (kind === 'map') this.state.map.set(String(++this.#lastKey), entity);
      else this.state.list.push(entity);
      return entity;
    }

    #anyResting(): Entity {
      return this.#resting[Math.floor(Math.random() * this.#resting.length)]!;
    }
  }
  return rooms({ field: LargeStateRoom });
}
