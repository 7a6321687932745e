import { NO_BYTES, type Payload } from '../codec/bytes.js';
import { toErrorBody } from '../codec/error-body.js';
import type { GameError } from '../codec/errors.js';
import { MessageType, type Interim } from '../codec/message.js';

/** A body as one kind of client gets it. */
export interface WireBody {
  readonly body: Payload;
  readonly compressed: boolean;
}

/** Writes messages for one kind of client. */
export interface Encoder {
  encodeBody(message: Outgoing): WireBody;
  frame(message: Outgoing, body: WireBody): Uint8Array;
}

interface Encoding {
  readonly encoder: Encoder;
  readonly body: WireBody;
  packet: Uint8Array | undefined;
  readonly next: Encoding | undefined;
}

/** A serialized reply, error or push. A broadcast hands the same one to every recipient. */
export class Outgoing {
  payload: Payload = NO_BYTES;
  isJson = false;
  /** Set on a response that is not its call's last, unless it has become an error. */
  interim: Interim | undefined;
  /** Set when the payload is this error. An error of type push reports a failed notify. */
  error: GameError | undefined;
  /** Set while an async hook or schema works on the message. Never rejects. */
  pending: Promise<void> | undefined;
  /** A hook refused the push, or it could not be serialized in time. */
  withheld = false;
  /** The room, or the like, that a push is from. */
  address: string | undefined;
  #encodings: Encoding | undefined;

  constructor(
    readonly type: typeof MessageType.Response | typeof MessageType.Push,
    readonly id: number,
    readonly route: string,
    readonly droppable: boolean,
  ) {}

  /** Makes this an error message. Throws if the error's metadata is not JSON. */
  setError(error: GameError): void {
    this.payload = JSON.stringify(toErrorBody(error));
    this.isJson = true;
    this.error = error;
    this.interim = undefined;
  }

  bodyFor(encoder: Encoder): WireBody {
    return this.#encodingFor(encoder).body;
  }

  packetFor(encoder: Encoder): Uint8Array {
    // Only a push can have a second recipient.
    if (this.type === MessageType.Response) return encoder.frame(this, encoder.encodeBody(this));
    const encoding = this.#encodingFor(encoder);
    return (encoding.packet ??= encoder.frame(this, encoding.body));
  }

  #encodingFor(encoder: Encoder): Encoding {
    for (let known = this.#encodings; known; known = known.next) if (known.encoder === encoder) return known;
    return (this.#encodings = {
      encoder,
      body: encoder.encodeBody(this),
      packet: undefined,
      next: this.#encodings,
    });
  }
}
