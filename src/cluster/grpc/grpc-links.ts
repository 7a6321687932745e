import * as rules from '../../runtime/option-checks.js';
import { joinAddress, splitAddress } from '../address.js';
import type { Links } from '../link/wire.js';
import { GrpcEndpoint } from './grpc-endpoint.js';

export interface GrpcLinksOptions {
  /** The interface to listen on. Default `127.0.0.1`. Any other needs the cluster's `secret` or `tls`. */
  host?: string;
  /** Default: any free port. */
  port?: number;
  /** The `host` or `host:port` at which other nodes reach this one, as from outside a container. Default: its own. */
  advertise?: string;
}

const RULES: rules.Rules<GrpcLinksOptions> = {
  host: rules.aString,
  port: rules.aWholeNumber(0, 65535),
  advertise: rules.aString,
};

/** Joins each pair of nodes by one long-lived gRPC stream. Needs `@grpc/grpc-js`. */
export function grpcLinks(options: GrpcLinksOptions = {}): Links {
  rules.checkOptions('grpcLinks', options, RULES);
  const { host = '127.0.0.1', port = 0, advertise } = options;
  if (!advertise && (host === '0.0.0.0' || host === '::')) {
    throw new TypeError(`grpcLinks: other nodes cannot dial ${host}. Give option "advertise"`);
  }
  let endpoint: GrpcEndpoint | undefined;
  return {
    async start(settings, accept) {
      endpoint = await GrpcEndpoint.create(settings);
      const bound = await endpoint.listen(host, port, accept);
      return advertise && splitAddress(advertise) ? advertise : joinAddress(advertise ?? host, bound);
    },
    dial: (address, events) => endpoint!.dial(address, events),
    stop: async () => endpoint?.stop(),
  };
}
