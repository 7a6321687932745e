import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import type { Session } from '../app/index.js';
import type { Runtime } from '../app/plugin/index.js';
import { isRecord } from '../codec/body/json.js';
import { GameError } from '../codec/errors.js';
import type { RoomInfo } from '../codec/room/room-protocol.js';
import type { Admitted } from './reservations.js';
import type { RoomType } from './room-type.js';

const MAX_RESULT_LENGTH = 16 * 1024;

/** Runs the type's `admit`, and throws if that refuses. The result is as another node would get it. */
export async function runAdmit(
  runtime: Runtime,
  type: RoomType,
  session: Session,
  options: unknown,
  room: RoomInfo | undefined,
): Promise<Admitted> {
  const result = await type.bounded(runtime, 'admit', type.options.admit?.(session, options, room));
  if (result === false) throw new GameError('FORBIDDEN', 'The room refused the player');
  const json = JSON.stringify({ result });
  if (json.length > MAX_RESULT_LENGTH)
    throw type.mistake(`the result of "admit" is over ${MAX_RESULT_LENGTH} characters as JSON`);
  return JSON.parse(json) as Admitted;
}

/** Shows that a `joinOrCreate` which is being repeated has been admitted. */
export interface Pass extends Admitted {
  /** The tag of the node that wrote it, which alone can check it. */
  readonly node: string;
  readonly signature: string;
}

/** Writes and checks passes. They are signed, since they come in a message, and a client can send any message. */
export class Passes {
  #key: Buffer | undefined;

  write(node: string, session: Session, options: unknown, { result }: Admitted): Pass {
    return { node, result, signature: this.#sign(session, options, result) };
  }

  read(pass: unknown, session: Session, options: unknown): Admitted | undefined {
    if (!isRecord(pass) || typeof pass.signature !== 'string') return undefined;
    const { result } = pass;
    const [given, due] = [Buffer.from(pass.signature), Buffer.from(this.#sign(session, options, result))];
    return given.length === due.length && timingSafeEqual(given, due) ? { result } : undefined;
  }

  #sign({ id }: Session, options: unknown, result: unknown): string {
    return createHmac('sha256', (this.#key ??= randomBytes(32)))
      .update(JSON.stringify({ id, options, result }))
      .digest('base64url');
  }
}
