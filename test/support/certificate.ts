import { X509Certificate, generateKeyPairSync, randomBytes, sign } from 'node:crypto';
import { isIPv4 } from 'node:net';
import { join } from 'node:path';
import { scratch } from './processes.js';

// Node can read certificates but not make them, so this writes the DER of RFC 5280 itself.
const [INTEGER, BITS, OCTETS, OID, UTF8, SEQUENCE, SET] = [0x02, 0x03, 0x04, 0x06, 0x0c, 0x30, 0x31];
const [UTC_TIME, KEY_ID, DNS_NAME, IP_ADDRESS, VERSION, EXTENSIONS] = [0x17, 0x80, 0x82, 0x87, 0xa0, 0xa3];
const TRUE = Buffer.of(0x01, 1, 0xff);
const DAY_MS = 86_400_000;

function der(tag: number, ...parts: Uint8Array[]) {
  const body = Buffer.concat(parts);
  const { length } = body;
  const size = length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length & 255];
  return Buffer.concat([Buffer.of(tag, ...size), body]);
}

const oid = (hex: string) => der(OID, Buffer.from(hex, 'hex'));
const [COMMON_NAME, ALT_NAMES, BASIC_CONSTRAINTS] = [oid('550403'), oid('551d11'), oid('551d13')];
const [SUBJECT_KEY_ID, AUTHORITY_KEY_ID] = [oid('551d0e'), oid('551d23')];
const ECDSA_WITH_SHA256 = der(SEQUENCE, oid('2a8648ce3d040302'));
const KUMQUAT = der(SEQUENCE, der(SET, der(SEQUENCE, COMMON_NAME, der(UTF8, Buffer.from('kumquat')))));

const utcTime = (ms: number) =>
  der(UTC_TIME, Buffer.from(`${new Date(ms).toISOString().replace(/\D/g, '').slice(2, 14)}Z`));

function altName(text: string) {
  const value = text.slice(text.indexOf(':') + 1);
  if (text.startsWith('DNS:')) return der(DNS_NAME, Buffer.from(value));
  if (isIPv4(value)) return der(IP_ADDRESS, Buffer.from(value.split('.').map(Number)));
  if (value === '::1') return der(IP_ADDRESS, Buffer.alloc(15), Buffer.of(1));
  throw new Error(`A test certificate can name a host, an IPv4 address or ::1, but not "${text}"`);
}

/** A self-signed certificate, which is its own authority. By default it is for loopback. */
export function certificate(altNames = 'DNS:localhost,IP:127.0.0.1') {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'prime256v1' });
  // All have one name, so a client that trusts several tells them apart by this.
  const keyId = randomBytes(20);
  const extensions = [
    der(SEQUENCE, SUBJECT_KEY_ID, der(OCTETS, der(OCTETS, keyId))),
    der(SEQUENCE, AUTHORITY_KEY_ID, der(OCTETS, der(SEQUENCE, der(KEY_ID, keyId)))),
    der(SEQUENCE, BASIC_CONSTRAINTS, TRUE, der(OCTETS, der(SEQUENCE, TRUE))),
    der(SEQUENCE, ALT_NAMES, der(OCTETS, der(SEQUENCE, ...altNames.split(',').map(altName)))),
  ];
  const content = der(
    SEQUENCE,
    der(VERSION, der(INTEGER, Buffer.of(2))),
    der(INTEGER, Buffer.of(1), randomBytes(8)),
    ECDSA_WITH_SHA256,
    KUMQUAT,
    der(SEQUENCE, utcTime(Date.now() - DAY_MS), utcTime(Date.now() + 2 * DAY_MS)),
    KUMQUAT,
    publicKey.export({ type: 'spki', format: 'der' }),
    der(EXTENSIONS, der(SEQUENCE, ...extensions)),
  );
  const signature = der(BITS, Buffer.of(0), sign('sha256', content, privateKey));
  const key = Buffer.from(privateKey.export({ type: 'pkcs8', format: 'pem' }));
  const cert = Buffer.from(
    new X509Certificate(der(SEQUENCE, content, ECDSA_WITH_SHA256, signature)).toString(),
  );
  const folder = scratch({ 'key.pem': key, 'cert.pem': cert });
  return { key, cert, keyFile: join(folder, 'key.pem'), certFile: join(folder, 'cert.pem') };
}
