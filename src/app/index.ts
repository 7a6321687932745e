export {
  GameError,
  type BuiltInErrorCode,
  type CloseCode,
  type CloseReason,
  type ErrorCode,
} from '../codec/errors.js';
export type { ProtobufType } from '../codec/body/protobuf.js';
export type { Serializer, SerializerOption } from '../codec/body/serializer.js';
export {
  Component,
  Handler,
  Remote,
  type ComponentOptions,
  type HandlerOptions,
  type Ordering,
  type RemoteOptions,
} from '../component/decorators.js';
export type { Schema } from '../pipeline/body-schema.js';
export type { Hook, HookOptions, Hooks } from '../pipeline/hooks.js';
export type { BytesMessage, InboundMessage, OutboundMessage, Pipeline } from '../pipeline/hooks.js';
export type { Clock } from '../runtime/clock.js';
export type { Limits } from '../runtime/limits.js';
export type { BroadcastOptions } from '../session/group.js';
export type { Call, Claim } from '../session/call.js';
export { Group } from '../session/group.js';
export type { Handshake, HandshakeHook } from '../session/connection/handshake-codec.js';
export type {
  ClientInfo,
  PushBodies,
  PushOptions,
  PushRoute,
  Pushes,
  Session,
  SessionData,
} from '../session/session.js';
export type { Origins } from '../transport/http/allowed-origins.js';
export type { ListenAddress, ListenOptions } from '../transport/listen-options.js';
export type {
  Connection,
  ConnectionInfo,
  Receiver,
  Transport,
  TransportHost,
} from '../transport/transport.js';
export type { WebSocketOptions } from '../transport/http/websocket-upgrader.js';
export type { App, AppState, ComponentLifecycle, Sessions, TypedApp, Users } from './app.js';
export type { RpcOptions, RpcOutcome, RpcTarget } from './route-types.js';
export type { Bus, Topics } from './bus.js';
export { createApp, type AppOptions } from './create-app.js';
export { loadDictionary } from './load-dictionary.js';
export { loadProto, type LoadProtoOptions } from './load-proto.js';
export type { PushDeclaration } from './options.js';
export type { Plugin, PluginContext } from './plugin/plugin.js';
export type { Timer, Timers } from './timers.js';
