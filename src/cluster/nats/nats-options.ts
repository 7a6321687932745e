// Apart from the client, so that the public types do not need its optional package.
import * as rules from '../../runtime/option-checks.js';

export interface NatsOptions {
  /** Default `127.0.0.1:4222`. */
  servers?: readonly string[];
  /** More options for the NATS client's `connect`, such as `tls`, `user`, `pass` or `token`. */
  connection?: Record<string, unknown>;
}

export const NATS_RULES: rules.Rules<NatsOptions> = {
  servers: rules.aListOf(rules.aString),
  connection: rules.anObject,
};
export const DEFAULT_SERVERS = ['127.0.0.1:4222'];

/** The servers that are given, as opposed to those that their cluster announces. */
export function seedsOf({ servers = DEFAULT_SERVERS, connection }: NatsOptions): string[] {
  return [(connection?.servers as string | string[] | undefined) ?? servers].flat();
}
