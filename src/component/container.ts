import type { RemoteEndpoint } from './call-terms.js';
import type { ClientEndpoint } from './client-call.js';
import type { Service } from './service.js';

/** The services that a node is running, and their routes. Only what is in these maps can be reached. */
export class Container {
  readonly handlers = new Map<string, ClientEndpoint>();
  readonly remotes = new Map<string, RemoteEndpoint>();
  /** In the order added. Replaced, never changed, so it can be walked across an `await`. */
  services: readonly Service[] = [];

  /** Told after each change. */
  constructor(private readonly onChange: () => void) {}

  add(service: Service): void {
    this.services = [...this.services, service];
    for (const [route, endpoint] of service.handlers) this.handlers.set(route, endpoint);
    for (const [route, endpoint] of service.remotes) this.remotes.set(route, endpoint);
    this.onChange();
  }

  remove(service: Service): void {
    if (!this.services.includes(service)) return;
    this.services = this.services.filter((other) => other !== service);
    for (const route of service.handlers.keys()) this.handlers.delete(route);
    for (const route of service.remotes.keys()) this.remotes.delete(route);
    this.onChange();
  }
}
