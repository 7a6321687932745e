import type { ClientInfo } from '../app/index.js';
import { BaseSession, type SerializedMessage } from '../app/plugin/index.js';
import type { InternalCore } from '../app/plugin/internal-core.js';
import type { CloseReason } from '../codec/errors.js';
import { Attachment } from './attachment.js';
import type { Peer } from './peer.js';

/** On a backend: a session that this node has first met through a gate. */
export class RemoteSession extends BaseSession {
  declare '~gate': Attachment;

  constructor(core: InternalCore, gate: Peer, handle: number, id: string, client: ClientInfo) {
    super(core, id, client);
    this['~gate'] = new Attachment(core, this, gate, handle);
  }

  protected transmit(message: SerializedMessage): Promise<void> | undefined {
    return this['~gate'].transmit(message);
  }

  protected claim(uid: string): Promise<void> {
    return this['~gate'].claim(uid);
  }

  protected ended(reason: CloseReason): void {
    this['~gate'].ended(reason);
  }
}
