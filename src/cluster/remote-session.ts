import type { ClientInfo } from '../app/index.js';
import { BaseSession, type Core, type Outgoing } from '../app/seam.js';
import type { CloseReason } from '../codec/errors.js';
import { Attachment } from './attachment.js';
import type { Peer } from './peer.js';

/** On a backend: a session that this node has first met through a gate. */
export class RemoteSession extends BaseSession {
  declare '~gate': Attachment;

  constructor(core: Core, gate: Peer, handle: number, id: string, client: ClientInfo) {
    super(core, id, client);
    this['~gate'] = new Attachment(core, this, gate, handle);
  }

  protected transmit(message: Outgoing): Promise<void> | undefined {
    return this['~gate'].transmit(message);
  }

  protected claim(uid: string): Promise<void> {
    return this['~gate'].claim(uid);
  }

  protected ended(reason: CloseReason): void {
    this['~gate'].ended(reason);
  }
}
