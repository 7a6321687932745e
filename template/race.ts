import { schema, t } from '@colyseus/schema';
import { GameError, Handler } from 'kumquat';
import type { Visible } from 'kumquat/client/visible';
import { Room, rooms, type Player, type RoomContext } from 'kumquat/room';
import { z } from 'zod';

const GOAL = 20;
const BREAK_MS = 3000;

const Options = z.object({ name: z.string().trim().min(1).max(16) });

// The state, which every page gets and can read with these types.
const Runner = schema({
  name: t.string(),
  taps: t.uint8().default(0),
  // `.view()` hides a field from all but the players whose view has this runner.
  wins: t.uint32().default(0).view(),
});
const Track = schema({
  runners: t.map(Runner),
  goal: t.uint8().default(GOAL),
  winner: t.string().optional(),
});

/** One race of up to four players. The first to tap twenty times wins, and after a break the next round starts. */
@Room({ capacity: 4, sync: 'schema', input: Options })
export class Race {
  readonly state = new Track();

  constructor(readonly room: RoomContext) {}

  onJoin(player: Player, { name }: z.infer<typeof Options>) {
    const runner = new Runner({ name });
    this.state.runners.set(player.id, runner);
    player.view.add(runner);
  }

  /** This also runs at a deploy. To punish quitters, add the parameter `reason` and check its code. */
  onLeave(player: Player) {
    this.state.runners.delete(player.id);
  }

  @Handler()
  tap(player: Player) {
    if (this.state.winner !== undefined) throw new GameError('ROUND_OVER', 'Wait for the next round');
    const runner = this.state.runners.get(player.id)!;
    if (++runner.taps === GOAL) {
      runner.wins++;
      this.state.winner = runner.name;
      this.room.timers.after(BREAK_MS, () => this.#startAgain());
    }
    return { taps: runner.taps };
  }

  #startAgain() {
    for (const runner of this.state.runners.values()) runner.taps = 0;
    this.state.winner = undefined;
  }

  /** The rounds never end, so a server that stops has nothing to wait for. */
  onDrain() {
    this.room.close('The server is stopping');
  }
}

export const createGame = () => rooms({ race: Race });
/** The game as clients see it, in which a hidden field may be `undefined`. */
export type Game = Visible<ReturnType<typeof createGame>>;
