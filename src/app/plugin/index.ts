// `kumquat/plugin`. All that it reaches is kept in every release, so it must not grow: see `internal-core.ts`.

// A node and its network.
export { REPLACED, type Core } from './core.js';
export {
  abandon,
  type Arbiter,
  type Grant,
  type Network,
  type Provider,
  type RpcRequest,
} from './network.js';
export { noSuchRemote, serviceOf } from '../rpc/rpc-server.js';
export { noSuchNode } from '../single-process-network.js';
export { TimerSet } from '../timers.js';
export { Outgoing } from './deprecated.js';
export type { Runtime } from '../../runtime/runtime.js';

// Sessions.
export { tryAgain } from '../../session/resume/dropped-sessions.js';
export { BaseSession, toReasonText, type SessionWatcher } from '../../session/base-session.js';
export { kickPacket } from '../../session/connection/channel.js';
export { ClientSession } from '../../session/client-session.js';
export type { Traits } from '../../session/output/client-dialect.js';
export { SerializedMessage } from '../../session/output/serialized-message.js';
export { Resumption, sessionLost, type ResumptionState } from '../../session/resume/resumption.js';

// Calls.
export type { Delegate, ServedClaim } from '../../component/endpoint.js';
export { ClientCall, type CallOwner, type ClientEndpoint } from '../../component/client-call.js';
export { wantsOf } from '../../component/rpc-call.js';
export { NO_ID, Wants, type Incoming } from '../../session/call.js';

// Routes of a plugin's own.
export { addMethod, marksOf, marksOfPrototype, type Mark } from '../../component/decorators.js';
export type { Addressed } from '../../component/service.js';
export { aSchema, aSerializer, inputSpec, outputSpec } from '../../pipeline/body-schema.js';
export type { HandlersOf } from '../route-types.js';

// Watching a node, and serving clients on another port.
export type { Invocation, Tracer } from '../../component/invocation.js';
export type { CallKind, Meter } from '../../runtime/meter.js';
export { serveInTurn, type HttpTurnsHost } from '../../transport/http/http-pipelining.js';
export { WebSocketUpgrader, pathOf, refuseUpgrade } from '../../transport/http/websocket-upgrader.js';
