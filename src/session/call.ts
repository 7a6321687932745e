/** One run of a handler or a remote method. `Reply` types `session.respond`, and the client's result. */
export interface Call<Reply = unknown> {
  /** Such as `chat.join`. */
  readonly route: string;
  /** When the call times out, in milliseconds since 1970. */
  readonly deadline: number;
  /** Text that travels beside the message. Hooks can add to it. */
  readonly headers: Record<string, string>;
  /** Aborts, with a `GameError`, when the call times out or nobody is left to take its reply. */
  readonly signal: AbortSignal;
  /** Only carries the type. */
  readonly '~reply'?: Reply;
}

/** The side of a call that `session.respond` uses. */
export interface Respondable {
  respond(value: unknown): void;
}

/** Stands for the request id of a notify, which has none. */
export const NO_ID = -1;
