export type { RoomFilter, RoomInfo } from '../codec/room/room-protocol.js';
export { Room, type QueueOptions, type RoomAction, type RoomOptions } from './room-type.js';
export { rooms, type CreateOptions, type RoomCounts, type Rooms } from './rooms-plugin.js';
export type { RoomsOptions } from './plugin-options.js';
export type { StateSync, TrackedState } from './state/state-sync.js';
export type {
  Overrun,
  Player,
  RoomBroadcastOptions,
  RoomClass,
  RoomContext,
  RoomLifecycle,
  Tick,
  View,
} from './public-types.js';
