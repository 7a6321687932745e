import { Component, GameError, Group, Handler, type Session } from 'kumquat';
import { z } from 'zod';

export interface Line {
  from: string;
  text: string;
  at: number;
}

declare module 'kumquat' {
  interface Pushes {
    onMessage: Line;
    onJoin: { name: string };
    onLeave: { name: string };
  }
  interface SessionData {
    name: string;
    room: string;
  }
}

const HISTORY_LINES = 50;
const MAX_MEMBERS = 200;

const Name = z.string().trim().min(1).max(24);
const Join = z.object({ name: Name, room: Name.toLowerCase() });
const Say = z.object({ text: z.string().trim().min(1).max(500) });

interface Room {
  readonly members: Group;
  readonly history: Line[];
}

/** Named rooms. A room and its recent lines last as long as someone is in it. */
@Component()
export class Chat {
  readonly #rooms = new Map<string, Room>();

  @Handler({ input: Join })
  join(session: Session, { name, room: roomName }: z.infer<typeof Join>) {
    if (session.data.room) throw new GameError('ALREADY_IN_ROOM', 'Leave your room first');
    const others = [...(this.#rooms.get(roomName)?.members ?? [])];
    if (others.length >= MAX_MEMBERS) throw new GameError('ROOM_FULL', 'That room is full');
    if (others.some((member) => member.data.name?.toLowerCase() === name.toLowerCase())) {
      throw new GameError('NAME_TAKEN', 'Someone in that room has that name');
    }

    const room = this.#rooms.get(roomName) ?? { members: new Group(), history: [] };
    this.#rooms.set(roomName, room);
    session.data.name = name;
    session.data.room = roomName;
    room.members.broadcast('onJoin', { name });
    room.members.add(session);
    const members = [...room.members].map((member) => member.data.name ?? '');
    return { name, room: roomName, members, history: room.history };
  }

  @Handler({ input: Say })
  say(session: Session, { text }: z.infer<typeof Say>) {
    const { name, room: roomName = '' } = session.data;
    const room = this.#rooms.get(roomName);
    if (!name || !room?.members.has(session)) throw new GameError('NOT_IN_ROOM', 'Join a room first');
    const line = { from: name, text, at: Date.now() };
    if (room.history.push(line) > HISTORY_LINES) room.history.shift();
    room.members.broadcast('onMessage', line);
  }

  @Handler()
  leave(session: Session) {
    const { name = '', room: roomName = '' } = session.data;
    const room = this.#rooms.get(roomName);
    delete session.data.room;
    if (!room) return;
    // A closed session has left its group by itself. After a backend was lost, the session may never have been in it.
    if (room.members.remove(session) || session.closeReason) room.members.broadcast('onLeave', { name });
    if (room.members.size === 0) this.#rooms.delete(roomName);
  }

  onSessionClosed(session: Session) {
    this.leave(session);
  }
}
