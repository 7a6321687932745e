export type { RoomFilter, RoomInfo } from '../../src/codec/room-protocol.js';
export type { RoomHandle } from './handle.js';
export { matchmaker, type Matchmaker, type MatchmakerOptions } from './matchmaker.js';
export type { RoomEvents, StateMirror, StateReader } from './types.js';
