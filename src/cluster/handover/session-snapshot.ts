import {
  ClientSession,
  Resumption,
  type ClientCall,
  type Incoming,
  type ResumptionState,
} from '../../app/plugin/index.js';
import type { InternalCore } from '../../app/plugin/internal-core.js';
import { concat } from '../../codec/bytes.js';
import { PACKET_HEADER_BYTES, PacketDecoder } from '../../codec/framing/packet.js';
import type { Peer } from '../mesh/peer.js';
import { FrameType } from '../protocol/frames.js';
import type { CallSnapshot, SessionSnapshot } from '../protocol/notices.js';

const CHUNK_BYTES = 1024 * 1024;

/** Its `resumption` is packed later, with the replay. Throws if its data is not JSON. */
export function packSession(
  session: ClientSession,
  firstReplayChunk: number,
  now: number,
): Omit<SessionSnapshot, 'resumption'> {
  const { id, uid, data, client, rttMs, dialect, expiresAt } = session;
  const codes = dialect.dictionary.toJSON();
  return {
    id,
    uid,
    data: JSON.parse(JSON.stringify(data)) as SessionSnapshot['data'],
    client,
    rttMs,
    traits: dialect.traits,
    codes,
    windowMs: expiresAt - now,
    deafMs: now - session.deafAt,
    replayCargo: firstReplayChunk,
  };
}

export function sendChunk(gate: Peer, id: string, bytes: Uint8Array): void {
  gate.writer.begin(FrameType.Chunk).field(id).field(bytes).end();
}

export function sendPackets(gate: Peer, id: string, packets: readonly Uint8Array[]): void {
  const bytes = concat(packets);
  for (let at = 0; at < bytes.length; at += CHUNK_BYTES)
    sendChunk(gate, id, bytes.subarray(at, at + CHUNK_BYTES));
}

export function unpackPackets(chunks: readonly Uint8Array[]): Uint8Array[] {
  const packets: Uint8Array[] = [];
  const decoder = new PacketDecoder();
  decoder.push(concat(chunks));
  for (let packet; (packet = decoder.next());)
    packets.push(packet.bytes.subarray(packet.start - PACKET_HEADER_BYTES, packet.end));
  return packets;
}

export function unpackResumption(state: ResumptionState, chunks: readonly Uint8Array[]): Resumption {
  const resumption = new Resumption(state);
  for (const packet of unpackPackets(chunks)) resumption.replay.add(packet);
  return resumption;
}

/** The session, not yet opened. */
export function unpackSession(
  core: InternalCore,
  snapshot: SessionSnapshot,
  chunks: readonly Uint8Array[],
): ClientSession {
  const resumption = unpackResumption(snapshot.resumption, chunks.slice(snapshot.replayCargo));
  const dialect = core.dialects.adopted(snapshot.traits, snapshot.codes);
  const session = new ClientSession(core, snapshot.id, snapshot.client, dialect, resumption, undefined);
  session.rttMs = snapshot.rttMs;
  session.connected = false;
  session.deafAt -= snapshot.deafMs;
  Object.assign(session.data, snapshot.data);
  if (snapshot.uid) core.index.bind(session, snapshot.uid);
  return session;
}

export function packIncoming({ incoming, usedHeaders }: ClientCall, now: number): CallSnapshot['incoming'] {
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
): CallSnapshot['sent'] {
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
  { incoming, cargo }: CallSnapshot,
  chunks: readonly Uint8Array[],
  now: number,
): Incoming {
  const { hop } = incoming;
  return {
    ...incoming,
    body: chunks[cargo]!,
    hop: hop && { count: hop.count, deadline: now + hop.leftMs, json: hop.json },
  };
}
