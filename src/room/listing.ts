import { randomBytes, randomInt } from 'node:crypto';
import type { RoomFilter, RoomInfo } from '../codec/room/room-protocol.js';

/** A room as its node describes it to the others. */
export interface Listing {
  readonly info: RoomInfo;
  /** Rises with each change. */
  readonly version: number;
  /** It is in lists, and `joinOrCreate` may pick it. */
  readonly listed: boolean;
  readonly joinCode?: string | undefined;
}

/** What a new room starts with. */
export interface Blueprint {
  readonly id: string;
  readonly joinCode?: string | undefined;
  /** A queue formed it. */
  readonly matched: boolean;
  readonly metadata: RoomInfo['metadata'];
  readonly options: unknown;
}

/** Without the characters that look like others. */
const CODE_ALPHABET = 'ABCDEFGHJKLMNPQRSTUVWXYZ23456789';
const CODE_LENGTH = 6;

export const newRoomId = (nodeTag: string): string => nodeTag + randomBytes(6).toString('base64url');

export function newCode(): string {
  return Array.from({ length: CODE_LENGTH }, () => CODE_ALPHABET[randomInt(CODE_ALPHABET.length)]).join('');
}

/** A code as people type it: in either case, and with spaces or hyphens. */
export const normalCode = (typed: string): string => typed.replace(/[\s-]/g, '').toUpperCase();

export function fits({ metadata }: RoomInfo, filter: RoomFilter): boolean {
  for (const field in filter) if (metadata[field] !== filter[field]) return false;
  return true;
}

/** The same for equal filters. */
export const keyOfFilter = (filter: RoomFilter): string =>
  JSON.stringify(Object.entries(filter).toSorted(([a], [b]) => (a < b ? -1 : 1)));

export const fieldsOf = (filter: RoomFilter): string[] => Object.keys(filter).toSorted();

/** The same for a filter that has these fields and for the metadata that fits it. */
export const valuesOf = (fields: readonly string[], metadata: RoomInfo['metadata']): string =>
  JSON.stringify(fields.map((field) => metadata[field]));
