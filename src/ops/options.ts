import { isIPv4 } from 'node:net';
import * as rules from '../runtime/option-checks.js';

/** The options of `ops`. */
export interface OpsOptions {
  /** Default 9250; each worker of `kumquat start` takes the next. With `false` the node opens no port, and only answers the admin API of other nodes. */
  port?: number | false;
  /** Default `127.0.0.1`. Any host beyond loopback needs `token`. */
  host?: string;
  /** At least 16 characters. If set, `/metrics` and the admin API need `Authorization: Bearer <token>`. */
  token?: string;
  /** Names by which the admin API may be addressed, beside `localhost` and IP addresses. Default: none. */
  allowedHosts?: readonly string[];
  /** Serve `/metrics`. Needs `prom-client`. Default true. */
  metrics?: boolean;
}

const RULES: rules.Rules<OpsOptions> = {
  port: rules.either(rules.aWholeNumber(0, 65535), rules.oneOf(false)),
  host: rules.aString,
  token: rules.confidential(
    rules.rule(
      'at least 16 characters of ASCII, without spaces',
      (token) => typeof token === 'string' && /^[!-~]{16,}$/.test(token),
    ),
  ),
  allowedHosts: rules.aListOf(rules.aString),
  metrics: rules.aBoolean,
};

export function checkOpsOptions(options: OpsOptions): void {
  rules.checkOptions('ops', options, RULES);
  const { host = '127.0.0.1', token, port } = options;
  const loopback = host === 'localhost' || host === '::1' || (isIPv4(host) && host.startsWith('127.'));
  if (!loopback && !token && port !== false)
    throw new TypeError(`ops: ${host} is beyond loopback, so it needs option "token"`);
}
