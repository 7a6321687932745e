import { WorkCount, ignore } from '../../runtime/promises.js';
import { Link, type LinkEvents } from './link.js';
import type { LinkSettings, Wire, WireEvents } from './wire.js';

/** Links that were accepted and have not yet shown that they belong to the cluster. Each lasts at most one keepalive. */
const MAX_UNIDENTIFIED = 1024;

/** The links of one endpoint. It limits how many may be unidentified, and closes them all gracefully at a stop. */
export class OpenLinks {
  readonly #links = new Set<Link>();
  readonly #unidentified = new Set<Link>();
  readonly #open = new WorkCount();
  #closing = false;

  constructor(private readonly settings: LinkSettings) {}

  dial(identity: unknown, events: LinkEvents, dial: (events: WireEvents) => Wire): Link {
    return this.#add('dialer', identity, events, dial);
  }

  accept(identity: unknown, events: LinkEvents, wire: Wire): Link {
    const link = this.#add('acceptor', identity, events, wire);
    // The oldest goes, so that a flood of silent connections cannot keep a real node out.
    for (const oldest of this.#unidentified.add(link)) {
      if (this.#unidentified.size <= MAX_UNIDENTIFIED) break;
      this.#unidentified.delete(oldest);
      oldest.close('too many links are opening at once');
    }
    return link;
  }

  /** Lets each link send what it has, for a while. */
  async closeAll(): Promise<void> {
    this.#closing = true;
    for (const link of this.#links) link.leave();
    await this.settings.runtime.within('closeTimeoutMs', 'Closing links', this.#open.idle()).catch(ignore);
    for (const link of this.#links) link.close('this node is stopping');
    await this.#open.idle();
  }

  #add(
    role: 'dialer' | 'acceptor',
    identity: unknown,
    events: LinkEvents,
    wire: Wire | ((events: WireEvents) => Wire),
  ): Link {
    const tracked: LinkEvents = {
      onOpen: (theirs) => {
        this.#unidentified.delete(link);
        events.onOpen(theirs);
      },
      onFrame: (type, reader) => events.onFrame(type, reader),
      onFree: () => events.onFree?.(),
      onClose: (cause, refused) => {
        this.#links.delete(link);
        this.#unidentified.delete(link);
        try {
          events.onClose(cause, refused);
        } catch (error) {
          this.settings.runtime.log.failure('Closing a link', error);
        }
        this.#open.end();
      },
    };
    const link = new Link(this.settings, role, identity, tracked, wire);
    this.#links.add(link);
    this.#open.begin();
    if (this.#closing) link.close('this node is stopping');
    return link;
  }
}
