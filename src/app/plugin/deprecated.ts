// The former names of what `kumquat/plugin` reaches. `Runtime.sweep` is the only other, since its layer is lower.
import { SerializedMessage } from '../../session/output/serialized-message.js';

/** @deprecated Use `SerializedMessage`. */
export const Outgoing = SerializedMessage;
/** @deprecated Use `SerializedMessage`. */
export type Outgoing = SerializedMessage;

interface CurrentNames {
  readonly acceptor: unknown;
  readonly droppedSessions: unknown;
}

export interface DeprecatedNames<Current extends CurrentNames> {
  /** @deprecated Use `acceptor`. */
  readonly entrance: Current['acceptor'];
  /** @deprecated Use `droppedSessions`. */
  readonly absentees: Current['droppedSessions'];
}

export function addDeprecatedNames<Current extends CurrentNames>(
  core: Current,
): Current & DeprecatedNames<Current> {
  return Object.assign(core, { entrance: core.acceptor, absentees: core.droppedSessions });
}
