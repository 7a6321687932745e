import { Component, Handler, type Session } from 'kumquat';
import { z } from 'zod';

const Ping = z.object({ content: z.string().max(20_000) });

/** `bench.echo` as a game would write it: async and validated. The server adds an inbound hook. */
@Component()
export class ValidatedEcho {
  @Handler({ input: Ping })
  async echo(_session: Session, message: z.infer<typeof Ping>) {
    return message;
  }
}
