const { setTimeout, clearTimeout } = globalThis;

/** A client, or the handle of a room. */
interface Source {
  on(name: never, listener: (value: never) => unknown): () => void;
}

type PushesOf<From> = From extends { readonly '~events'?: infer Events } ? NonNullable<Events> : never;

/**
 * Resolves to the next push on a route that `filter` accepts. Call it before what causes the push. It rejects after
 * `timeoutMs` of real time, by default 2 s, and names the route.
 *
 * @example const heard = nextPush(bob, 'onMessage'); ada.notify('chat.say', { text }); await heard;
 */
export function nextPush<From extends Source, Route extends keyof PushesOf<From> & string>(
  from: From,
  route: Route,
  {
    filter,
    timeoutMs = 2000,
  }: { filter?: (body: PushesOf<From>[Route]) => boolean; timeoutMs?: number } = {},
): Promise<PushesOf<From>[Route]> {
  // Made here, so that its stack shows the test's line.
  const late = new Error(
    `No push came on "${route}" within ${timeoutMs} ms. Does the clock need to advance?`,
  );
  let stop: () => void;
  let timer: NodeJS.Timeout;
  return new Promise<PushesOf<From>[Route]>((resolve, reject) => {
    timer = setTimeout(reject, timeoutMs, late);
    stop = from.on(route as never, (body) => {
      try {
        if (filter?.(body) ?? true) resolve(body);
      } catch (error) {
        reject(error as Error);
      }
    });
  }).finally(() => {
    stop();
    clearTimeout(timer);
  });
}

/** A list that grows by each push on a route. */
export function recordPushes<From extends Source, Route extends keyof PushesOf<From> & string>(
  from: From,
  route: Route,
): PushesOf<From>[Route][] {
  const bodies: PushesOf<From>[Route][] = [];
  from.on(route as never, (body) => bodies.push(body));
  return bodies;
}
