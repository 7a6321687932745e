export type { RoomFilter, RoomInfo } from '../../src/codec/room/room-protocol.js';
export { matchmaker, type Matchmaker, type MatchmakerOptions, type RoomHandle } from './matchmaker.js';
export type { RoomEvents, StateMirror, StateReader } from './types.js';
