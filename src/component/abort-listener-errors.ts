type Listener = Parameters<AbortSignal['addEventListener']>[1];

/** Node makes an uncaught exception of what an abort listener throws. This signal reports it instead. */
export function containListeners(signal: AbortSignal, report: (error: unknown) => void): void {
  const guards = new WeakMap<object, (event: Event) => void>();
  const guard = (listener: Listener): Listener => {
    if (!listener) return listener;
    const run = async (event: Event): Promise<unknown> =>
      typeof listener === 'function' ? listener.call(signal, event) : listener.handleEvent(event);
    if (!guards.has(listener)) guards.set(listener, (event) => void run(event).catch(report));
    return guards.get(listener)!;
  };
  const add = signal.addEventListener.bind(signal);
  const remove = signal.removeEventListener.bind(signal);
  signal.addEventListener = (type: string, listener: Listener, options?: boolean | AddEventListenerOptions) =>
    add(type, guard(listener), options);
  signal.removeEventListener = (type: string, listener: Listener, options?: boolean | EventListenerOptions) =>
    remove(type, guard(listener), options);
}
