import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import { isRecord, parseUntrustedBody } from '../../codec/body/json.js';
import { concat, toBytes } from '../../codec/bytes.js';
import type { LinkSettings } from './wire.js';

/** The versions of the link protocol that this release speaks. Within one, unknown frames and fields are ignored. */
const VERSIONS = { min: 1, max: 1 };

export const TAG_BYTES = 16;

/** The first segment from each side. It is not signed, so it says nothing about the node. */
export function newHello({ name, secret }: LinkSettings): Uint8Array {
  const hello = {
    cluster: name,
    ...VERSIONS,
    sealed: secret !== undefined,
    nonce: randomBytes(16).toString('base64'),
  };
  return toBytes(JSON.stringify(hello));
}

/** Throws, with a cause fit for both nodes' logs, unless the two can talk. */
export function checkHello(bytes: Uint8Array, { name, secret }: LinkSettings): void {
  const hello = parseUntrustedBody(bytes, 8);
  if (!isRecord(hello) || typeof hello.min !== 'number' || typeof hello.max !== 'number')
    throw new Error('the hello is malformed');
  if (hello.min > VERSIONS.max || hello.max < VERSIONS.min) {
    throw new Error(
      `link versions ${hello.min} to ${hello.max} and ${VERSIONS.min} to ${VERSIONS.max} have none in common`,
    );
  }
  if (hello.cluster !== name) throw new Error('the nodes differ in option "name"');
  if (hello.sealed !== (secret !== undefined)) throw new Error('only one of the nodes has option "secret"');
}

/**
 * Tags the segments of one direction of one link. The key comes from the secret and both hellos, and each tag covers
 * a counter, so the secret never travels and nobody without it can add, change, replay or drop a segment.
 */
export class SegmentSigner {
  readonly #key: Buffer;
  readonly #counter = Buffer.alloc(8);
  #count = 0;

  constructor(
    secret: string,
    senderHello: Uint8Array,
    receiverHello: Uint8Array,
    sender: 'dialer' | 'acceptor',
  ) {
    const context = `kumquat link ${sender} ${senderHello.length} `;
    this.#key = createHmac('sha256', secret)
      .update(context)
      .update(senderHello)
      .update(receiverHello)
      .digest();
  }

  sign(segment: Uint8Array): Uint8Array {
    return concat([segment, this.#tag(segment)]);
  }

  verify(signed: Uint8Array): Uint8Array {
    const segment = signed.subarray(0, -TAG_BYTES);
    if (signed.length > TAG_BYTES && timingSafeEqual(this.#tag(segment), signed.subarray(-TAG_BYTES)))
      return segment;
    throw new Error('the nodes differ in option "secret", or a segment was tampered with');
  }

  #tag(segment: Uint8Array): Uint8Array {
    this.#counter.writeBigUInt64BE(BigInt(this.#count++));
    return createHmac('sha256', this.#key)
      .update(this.#counter)
      .update(segment)
      .digest()
      .subarray(0, TAG_BYTES);
  }
}
