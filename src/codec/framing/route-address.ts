// A route can be for one thing among many that share its handlers, such as a room: `@<address>/<route>`.
// An address begins with the tag of the node that has the thing, so a gate needs no table to find it.

export function withAddress(address: string | undefined, route: string): string {
  return address === undefined ? route : `@${address}/${route}`;
}

export function addressOf(route: string): string | undefined {
  const end = route[0] === '@' ? route.indexOf('/') : -1;
  return end < 0 ? undefined : route.slice(1, end);
}

export function withoutAddress(route: string): string {
  return route[0] === '@' ? route.slice(route.indexOf('/') + 1) : route;
}
