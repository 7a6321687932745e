import { embeddedRegistry, etcdRegistry, grpcLinks, natsLinks } from 'kumquat/cluster';

export const SECRET = 'a secret for the tests';
const LEASE_MS = 2000;

/** The options of `cluster` for a backbone that is described in JSON, so that another process can be told of it. */
export function backboneOptions({
  embedded,
  keep,
  etcd,
  nats,
  linkPort,
  advertise,
  leaseMs = LEASE_MS,
  ...rest
}: any) {
  return {
    secret: SECRET,
    registry: etcd
      ? etcdRegistry({ servers: etcd, leaseMs })
      : embeddedRegistry({ address: embedded, keep, leaseMs }),
    links: nats ? natsLinks({ servers: [nats] }) : grpcLinks({ port: linkPort, advertise }),
    ...rest,
  };
}
