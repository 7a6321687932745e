import type { ClientInfo } from '../app/index.js';
import {
  ClientSession,
  Resumption,
  type ClientCall,
  type Incoming,
  type ResumptionState,
  type Traits,
} from '../app/plugin/index.js';
import type { InternalCore } from '../app/plugin/internal-core.js';
import { concat } from '../codec/bytes.js';
import { PACKET_HEADER_BYTES, PacketDecoder } from '../codec/framing/packet.js';

/** A visit as it travels. */
export interface PackedVisit {
  /** The backend's instance. */
  instance: string;
  services: string[];
  known: [field: string, json: string | null][];
  patches: number;
  seated?: boolean | undefined;
  /** That node was the session's gate, and its components have known it since. */
  formerGate?: boolean | undefined;
  /** The services whose calls a routing rule has sent there. */
  ruled?: string[] | undefined;
}

/** A call as it travels. Its body goes before it, as cargo. */
export interface PackedCall {
  incoming: Omit<Incoming, 'body' | 'hop'> & { hop?: { count: number; leftMs: number; json: boolean } };
  cargo: number;
  /** Set if a backend has it. `leftMs` is null in a stream. */
  sent?: {
    instance: string;
    number: number;
    key?: string;
    leftMs: number | null;
    answered: boolean;
    owed: number;
    unordered?: boolean | undefined;
  };
}

/** All that a gate has of a session. */
export interface Luggage {
  id: string;
  uid: string;
  data: Record<string, unknown>;
  client: ClientInfo;
  rttMs: number;
  traits: Traits;
  codes: Record<string, number>;
  resumption: ResumptionState;
  windowMs: number;
  /** For how long nothing has been read from the client. */
  deafMs: number;
  /** The packets that the client may lack are the cargo from this index on. */
  replayCargo: number;
}

const CARGO_BYTES = 1024 * 1024;

/** Its `resumption` is packed later, with the replay. Throws if its data is not JSON. */
export function packSession(
  session: ClientSession,
  replayCargo: number,
  now: number,
): Omit<Luggage, 'resumption'> {
  const { id, uid, data, client, rttMs, dialect, expiresAt } = session;
  const codes = dialect.dictionary.toJSON();
  return {
    id,
    uid,
    data: JSON.parse(JSON.stringify(data)) as Luggage['data'],
    client,
    rttMs,
    traits: dialect.traits,
    codes,
    windowMs: expiresAt - now,
    deafMs: now - session.deafAt,
    replayCargo,
  };
}

export function packPackets(packets: readonly Uint8Array[]): Uint8Array[] {
  const bytes = concat(packets);
  return Array.from({ length: Math.ceil(bytes.length / CARGO_BYTES) }, (_, at) =>
    bytes.subarray(at * CARGO_BYTES, (at + 1) * CARGO_BYTES),
  );
}

export function unpackPackets(cargo: readonly Uint8Array[]): Uint8Array[] {
  const packets: Uint8Array[] = [];
  const decoder = new PacketDecoder();
  decoder.push(concat(cargo));
  for (let packet; (packet = decoder.next());)
    packets.push(packet.bytes.subarray(packet.start - PACKET_HEADER_BYTES, packet.end));
  return packets;
}

export function unpackResumption(state: ResumptionState, cargo: readonly Uint8Array[]): Resumption {
  const resumption = new Resumption(state);
  for (const packet of unpackPackets(cargo)) resumption.replay.add(packet);
  return resumption;
}

/** The session, not yet opened. */
export function unpackSession(
  core: InternalCore,
  luggage: Luggage,
  cargo: readonly Uint8Array[],
): ClientSession {
  const resumption = unpackResumption(luggage.resumption, cargo.slice(luggage.replayCargo));
  const dialect = core.dialects.adopted(luggage.traits, luggage.codes);
  const session = new ClientSession(core, luggage.id, luggage.client, dialect, resumption, undefined);
  session.rttMs = luggage.rttMs;
  session.connected = false;
  session.deafAt -= luggage.deafMs;
  Object.assign(session.data, luggage.data);
  if (luggage.uid) core.index.bind(session, luggage.uid);
  return session;
}

export function packIncoming({ incoming, usedHeaders }: ClientCall, now: number): PackedCall['incoming'] {
  const { id, route, nodeType, address, wants, hop } = incoming;
  const packedHop = hop && { count: hop.count, leftMs: hop.deadline - now, json: hop.json };
  return { id, route, nodeType, address, wants, compressed: false, headers: usedHeaders, hop: packedHop };
}

/** A call that the node `instance` is running, and knows by `number`. */
export function packSent(
  call: ClientCall,
  instance: string,
  number: number,
  key: string | undefined,
  now: number,
): PackedCall['sent'] {
  const { answered, owed } = call;
  const leftMs = call.streaming ? null : call.deadline - now;
  return {
    instance,
    number,
    key,
    leftMs,
    answered,
    owed,
    unordered: call.endpoint.ordering === 'none' || undefined,
  };
}

export function unpackIncoming(
  { incoming, cargo }: PackedCall,
  bodies: readonly Uint8Array[],
  now: number,
): Incoming {
  const { hop } = incoming;
  return {
    ...incoming,
    body: bodies[cargo]!,
    hop: hop && { count: hop.count, deadline: now + hop.leftMs, json: hop.json },
  };
}
