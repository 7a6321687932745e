import { setTimeout as sleep } from 'node:timers/promises';
import { connect, type Client, type ConnectOptions } from '../../../client-js/node.js';
import { parseJson } from '../argument-parsers.js';
import { toJson } from '../format-output.js';
import { readContract, type ProtoOptions } from '../gen/proto-contract.js';
import { prompt } from './interactive-prompt.js';

interface CallOptions extends ProtoOptions {
  user?: Record<string, unknown>;
  notify?: boolean;
  stream?: boolean;
  proto?: string;
  timeoutMs: number;
  json?: boolean;
}

export async function call(
  url: string,
  route: string | undefined,
  json: string,
  options: CallOptions,
): Promise<void> {
  const { user, notify, stream, proto, timeoutMs } = options;
  if ((notify ?? stream) && !route) throw new Error('--notify and --stream need a route');
  if (notify && stream) throw new Error('Give --notify or --stream, not both');
  const body = parseJson(json);
  const routes = proto === undefined ? undefined : routesIn(proto, options);
  const client = await connect(url, {
    user,
    routes,
    timeoutMs,
    connectTimeoutMs: timeoutMs,
    closeTimeoutMs: timeoutMs,
    resume: !route,
  });
  // A push that cannot be read is no concern of one request.
  client.on('error', () => {});
  const print = (value: unknown): void => console.log(toJson(value, options.json ? 0 : 2));
  try {
    if (!route) await prompt(client, options.json ?? false);
    else if (notify) await notifyOnce(client, route, body);
    else if (stream) for await (const item of client.stream(route, body)) print(item);
    else print(await client.request(route, body));
  } finally {
    await client.close();
  }
}

/** A Kumquat server reports a failed notify. No server reports success, so this waits only a moment. */
async function notifyOnce(client: Client, route: string, body: unknown): Promise<void> {
  let failure: Error | undefined;
  client.on('error', (event) => event.route === route && (failure ??= event.error));
  client.notify(route, body);
  await sleep(200 + client.rttMs);
  if (failure) throw failure;
}

function routesIn(file: string, options: ProtoOptions): ConnectOptions['routes'] {
  const { services, pushes } = readContract(file, options);
  const methods = services.flatMap((service) => service.methods);
  if (methods.length === 0) throw new Error(`${file} has no service, so it gives no route a type`);
  return Object.fromEntries([
    ...methods.map(({ route, input, output }) => [route, { input, output }]),
    ...pushes.map(({ route, body }) => [route, { output: body }]),
  ]) as ConnectOptions['routes'];
}
