import { Handler } from 'kumquat';
import { Room, rooms, type Player, type RoomContext, type Tick } from 'kumquat/room';
import { z } from 'zod';
import { balanceBots, steerBots } from './bots.js';
import { TICK_MS } from './constants.js';
import { World } from './world.js';

const Options = z.object({ name: z.string().trim().min(1).max(16).optional() });
const Heading = z.object({ x: z.number().min(-1).max(1), y: z.number().min(-1).max(1) });

/** One match. Players send only what they want to do, and the server decides what happens. */
@Room({ capacity: 8, tickMs: TICK_MS, sync: 'schema', input: Options })
export class Arena {
  readonly #world = new World();
  readonly state = this.#world.state;

  constructor(readonly room: RoomContext) {}

  onJoin(player: Player, { name = `Guest ${player.id}` }: z.infer<typeof Options>) {
    balanceBots(this.#world, this.room.players.size);
    player.view.add(this.#world.add(player.id, name, false));
  }

  onDrop(player: Player) {
    this.steer(player, { x: 0, y: 0 });
    this.state.runners.get(player.id)!.away = true;
  }

  onResume(player: Player) {
    this.state.runners.get(player.id)!.away = false;
  }

  /** This also runs at a deploy. To punish quitters, add the parameter `reason` and check its code. */
  onLeave(player: Player) {
    this.#world.remove(player.id);
    balanceBots(this.#world, this.room.players.size);
  }

  onTick({ stepMs }: Tick) {
    steerBots(this.#world);
    this.#world.step(stepMs);
  }

  /** The rounds never end, so there is nothing to wait for. The page joins another room. */
  onDrain() {
    this.room.close('The server is stopping');
  }

  @Handler({ input: Heading })
  steer(player: Player, heading: z.infer<typeof Heading>) {
    this.#world.bodies.get(player.id)!.steer(heading);
  }

  @Handler()
  dash(player: Player) {
    this.#world.bodies.get(player.id)!.dash();
  }

  /** The page times the reply. */
  @Handler()
  ping() {}
}

export const game = rooms({ arena: Arena });
