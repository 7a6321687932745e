import { createHistogram } from 'node:perf_hooks';
import { schema, t } from '@colyseus/schema';
import { Handler } from 'kumquat';
import { Room, rooms, type Player, type Tick } from 'kumquat/room';
import { ROOM_SIZE, TICK_MS } from '../scenario.js';

const Runner = schema({ x: t.float32(), y: t.float32() });
const State = schema({ runners: t.map(Runner) });
const SIZE = 1000;

/** Shared by all the rooms. */
const latenessUs = createHistogram();

/** The base of the benchmark's rooms. The load generator calls `lateness` to learn how late their ticks ran. */
export class TickLatenessReporter {
  protected recordLateness({ lateMs }: Tick): void {
    latenessUs.record(Math.ceil(lateMs * 1000) + 1);
  }

  @Handler()
  lateness() {
    const p99Ms = latenessUs.percentile(99) / 1000;
    latenessUs.reset();
    return p99Ms;
  }
}

/** The room of the `rooms` scenario: every player moves at every tick. */
@Room({ capacity: ROOM_SIZE, tickMs: TICK_MS, sync: 'schema' })
class MovementRoom extends TickLatenessReporter {
  readonly state = new State();
  readonly #headings = new Map<string, { x: number; y: number }>();

  onJoin({ id }: Player) {
    this.state.runners.set(id, new Runner({ x: Math.random() * SIZE, y: Math.random() * SIZE }));
    this.#headings.set(id, { x: 1, y: 1 });
  }

  onLeave({ id }: Player) {
    this.state.runners.delete(id);
    this.#headings.delete(id);
  }

  onTick(tick: Tick) {
    this.recordLateness(tick);
    for (const [id, heading] of this.#headings) {
      const runner = this.state.runners.get(id)!;
      runner.x = (runner.x + heading.x * 5 + SIZE) % SIZE;
      runner.y = (runner.y + heading.y * 5 + SIZE) % SIZE;
    }
  }

  @Handler()
  steer({ id }: Player, heading: { x: number; y: number }) {
    this.#headings.set(id, heading);
  }
}

/** The type's name is part of the routes, which `--checkout` also calls on other versions' servers. */
export const movementRooms = rooms({ field: MovementRoom });
