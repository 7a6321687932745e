import { SocketAddress, isIP } from 'node:net';
import { GameError } from '../codec/errors.js';
import { plainAddress } from './trusted-proxies.js';

const V1_PREFIX = Buffer.from('PROXY ');
const V1_MAX_BYTES = 107;
const V2_PREFIX = Buffer.from('\r\n\r\n\0\r\nQUIT\n');
const V2_HEAD_BYTES = 16;
const V2_MAX_BYTES = 4096;
const V2_LOCAL = 0x20;
const V2_PROXY = 0x21;

export interface ProxyHeader {
  readonly bytes: number;
  /** Absent when the proxy speaks for itself, as in a health check. */
  readonly address?: string;
}

/** Reads a PROXY protocol header, version 1 or 2. Returns nothing until it is whole; a wrong one is `BAD_REQUEST`. */
export function parseProxyHeader(bytes: Buffer): ProxyHeader | undefined {
  if (agreesWith(bytes, V1_PREFIX)) return parseVersion1(bytes);
  if (agreesWith(bytes, V2_PREFIX)) return parseVersion2(bytes);
  throw new GameError(
    'BAD_REQUEST',
    'A trusted proxy sent no PROXY header, which option "proxyProtocol" requires',
  );
}

function agreesWith(bytes: Buffer, prefix: Buffer): boolean {
  return prefix.subarray(0, bytes.length).equals(bytes.subarray(0, prefix.length));
}

const malformed = (): GameError => new GameError('BAD_REQUEST', 'The PROXY header is malformed');

function parseVersion1(bytes: Buffer): ProxyHeader | undefined {
  const end = bytes.subarray(0, V1_MAX_BYTES).indexOf('\r\n');
  if (end < 0) {
    if (bytes.length >= V1_MAX_BYTES) throw malformed();
    return undefined;
  }
  const [, family, address = '', ...rest] = bytes.toString('latin1', 0, end).split(' ');
  if (family === 'UNKNOWN') return { bytes: end + 2 };
  if (isIP(address) === 0 || family !== `TCP${isIP(address)}` || rest.length !== 3) throw malformed();
  return { bytes: end + 2, address: plainAddress(address) };
}

function parseVersion2(bytes: Buffer): ProxyHeader | undefined {
  if (bytes.length < V2_HEAD_BYTES) return undefined;
  const command = bytes[12];
  const family = bytes[13]! >> 4;
  const total = V2_HEAD_BYTES + bytes.readUInt16BE(14);
  if ((command !== V2_LOCAL && command !== V2_PROXY) || total > V2_MAX_BYTES) throw malformed();
  if (bytes.length < total) return undefined;
  if (command === V2_LOCAL || (family !== 1 && family !== 2)) return { bytes: total };

  // Source and destination addresses, then two ports.
  const addressBytes = family === 1 ? 4 : 16;
  if (total < V2_HEAD_BYTES + addressBytes * 2 + 4) throw malformed();
  const source = bytes.subarray(V2_HEAD_BYTES, V2_HEAD_BYTES + addressBytes);
  if (family === 1) return { bytes: total, address: source.join('.') };
  const groups = source.toString('hex').replace(/(.{4})(?!$)/g, '$1:');
  return {
    bytes: total,
    address: plainAddress(new SocketAddress({ address: groups, family: 'ipv6' }).address),
  };
}
