import { Component, GameError, Handler, loadProto, type Session } from 'kumquat';

const root = loadProto(new URL('world.proto', import.meta.url));
export const Step = root.lookupType('world.Step');
export const Position = root.lookupType('world.Position');
export const Treasure = root.lookupType('world.Treasure');

declare module 'kumquat' {
  interface Pushes {
    onTreasure: { name: string; serial: bigint };
  }
  interface SessionData {
    position: { x: number; y: number };
  }
}

@Component()
export class World {
  @Handler({ input: Step, output: Position })
  step(session: Session, { dx, dy }: { dx: number; dy: number }) {
    if (Math.abs(dx) > 1 || Math.abs(dy) > 1) throw new GameError('TOO_FAR', 'One square at a time');
    const { x, y } = session.data.position ?? { x: 0, y: 0 };
    const position = (session.data.position = { x: x + dx, y: y + dy });
    if (position.x === 2 && position.y === -1)
      session.push('onTreasure', { name: '金橘 🍊', serial: 2n ** 63n + 1n });
    return position;
  }
}
