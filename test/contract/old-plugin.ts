// A plugin as it was written for release 0.1.0. It has to compile and run as it is, so its names are never updated.
import type { Plugin, PluginContext, TransportHost } from 'kumquat';
import { MessageType } from 'kumquat/codec';
import { Outgoing } from 'kumquat/plugin';

class Notice extends Outgoing {
  constructor(text: string) {
    super(MessageType.Push, 0, 'onNotice', false);
    this.payload = JSON.stringify(text);
  }
}

export class OldPlugin implements Plugin {
  readonly name = 'old';
  #context!: PluginContext;

  start(context: PluginContext): void {
    this.#context = context;
  }

  /** Pushes to everyone with a message of each making, and says which of them are instances of `Outgoing`. */
  announce(): boolean[] {
    const { core } = this.#context;
    const plain: Outgoing = new Outgoing(MessageType.Push, 0, 'onNotice', false);
    plain.payload = JSON.stringify('plain');
    const composed = core.composer.push('onNotice', 'composed', undefined, undefined);
    const messages: Outgoing[] = [plain, new Notice('subclass'), composed];
    for (const session of core.clientsOf(undefined)) for (const message of messages) session.send(message);
    return messages.map((message) => message instanceof Outgoing);
  }

  get host(): TransportHost {
    return this.#context.core.entrance;
  }

  /** The id of the session that a request to resume finds, or nothing. */
  find(id: string): string | undefined {
    const { core } = this.#context;
    const token = core.clientsOf(undefined).find((session) => session.id === id)?.resumption?.token ?? '';
    return core.absentees.hasJustMoved(id, 1000)
      ? undefined
      : core.absentees.find({ id, token, received: 0 })?.id;
  }

  /** Returns what cancels the alarm. */
  setAlarm(delayMs: number, wake: (now: number) => void): () => void {
    const { sweep, clock } = this.#context.runtime;
    const sleeper = { sweepSlot: undefined, wake };
    sweep.wakeAt(sleeper, clock.now() + delayMs);
    return () => sweep.cancel(sleeper);
  }
}
