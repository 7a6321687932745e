import { GameError, Handler } from 'kumquat';
import { Room, rooms, type Player, type RoomContext } from 'kumquat/room';
import { z } from 'zod';

const GOAL = 20;
const BREAK_MS = 3000;

const Options = z.object({ name: z.string().trim().min(1).max(16) });

export interface Runner {
  name: string;
  taps: number;
}

// What the server pushes. The page and the tests are checked against this too.
declare module 'kumquat' {
  interface Pushes {
    onRace: { runners: Runner[]; goal: number; winner: string | null };
  }
}

/** One race of up to four players. The first to tap twenty times wins, and after a break the next round starts. */
@Room({ capacity: 4, input: Options })
export class Race {
  readonly #runners = new Map<string, Runner>();
  #winner: string | null = null;

  constructor(readonly room: RoomContext) {}

  onJoin(player: Player, { name }: z.infer<typeof Options>) {
    this.#runners.set(player.id, { name, taps: 0 });
    this.#show();
  }

  onLeave(player: Player) {
    this.#runners.delete(player.id);
    this.#show();
  }

  @Handler()
  tap(player: Player) {
    if (this.#winner !== null) throw new GameError('ROUND_OVER', 'Wait for the next round');
    const runner = this.#runners.get(player.id)!;
    if (++runner.taps === GOAL) {
      this.#winner = runner.name;
      this.room.timers.after(BREAK_MS, () => this.#startAgain());
    }
    this.#show();
    return { taps: runner.taps };
  }

  #startAgain() {
    for (const runner of this.#runners.values()) runner.taps = 0;
    this.#winner = null;
    this.#show();
  }

  #show() {
    this.room.broadcast('onRace', { runners: [...this.#runners.values()], goal: GOAL, winner: this.#winner });
  }

  /** The rounds never end, so a server that stops has nothing to wait for. */
  onDrain() {
    this.room.close('The server is stopping');
  }
}

export const createGame = () => rooms({ race: Race });
export type Game = ReturnType<typeof createGame>;
