import { Component, GameError, Group, Handler, loadProto, type ProtobufType, type Session } from 'kumquat';

let types: { Ping: ProtobufType; Join: ProtobufType } | undefined;

export function benchTypes(): NonNullable<typeof types> {
  if (types) return types;
  const root = loadProto(new URL('bench.proto', import.meta.url));
  return (types = { Ping: root.lookupType('bench.Ping'), Join: root.lookupType('bench.Join') });
}

/** The benchmark's routes: in JSON, or in protobuf if given its types. */
export function createBench({ Ping, Join }: { Ping?: ProtobufType; Join?: ProtobufType }): object {
  @Component()
  class Bench {
    readonly #rooms = new Map<string, Group>();

    @Handler({ input: Ping, output: Ping })
    echo(_session: Session, message: unknown) {
      return message;
    }

    @Handler({ input: Ping })
    ping(session: Session, message: unknown) {
      session.push('pong', message);
    }

    @Handler({ input: Join })
    join(session: Session, { room }: { room: string }) {
      this.#roomOf(session)?.remove(session);
      if (!this.#rooms.has(room)) this.#rooms.set(room, new Group());
      this.#rooms.get(room)!.add(session);
      session.data.room = room;
    }

    @Handler({ input: Ping })
    shout(session: Session, message: unknown) {
      const room = this.#roomOf(session);
      if (!room) throw new GameError('NOT_IN_ROOM', 'Call bench.join first');
      room.broadcast('onShout', message);
    }

    #roomOf(session: Session): Group | undefined {
      return this.#rooms.get(session.data.room as string);
    }
  }
  return new Bench();
}
