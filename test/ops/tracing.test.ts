import { json } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { freePort, launchTs } from '../support/processes.js';
import { codeOf } from '../support/rooms.js';
import { dial, serve } from '../support/server.js';

test('one trace goes from gate to backend to RPC, across two processes', async () => {
  const spans: any[] = [];
  const collector = await serve(
    {},
    {
      async onRequest(request, response) {
        const { resourceSpans }: any = await json(request);
        for (const span of resourceSpans.flatMap((part) => part.scopeSpans.flatMap((scope) => scope.spans)))
          spans.push({
            ...span,
            ...Object.fromEntries(span.attributes.map(({ key, value }) => [key, value.stringValue])),
          });
        response.end('{}');
      },
    },
  );
  const port = await freePort();
  const shared = {
    COLLECTOR: `http://127.0.0.1:${collector.port}/v1/traces`,
    KUMQUAT_REGISTRY: `127.0.0.1:${await freePort()}`,
  };
  await Promise.all(
    [
      { KUMQUAT_ROLE: 'gate', KUMQUAT_ID: 'gate', KUMQUAT_PORT: String(port), KUMQUAT_KEEP_REGISTRY: 'true' },
      { KUMQUAT_ROLE: 'backend', KUMQUAT_ID: 'backend' },
    ].map((own) => launchTs('test/fixtures/traced-node.ts', [], { ...shared, ...own }).printed(/started/)),
  );
  const client = await dial(`ws://127.0.0.1:${port}`);
  const forged = 'f'.repeat(32);
  await expect
    .poll(() =>
      client.request(
        'shop.buy',
        { price: 3 },
        { headers: { traceparent: `00-${forged}-${'f'.repeat(16)}-00` } },
      ),
    )
    .toBe(7);
  expect(await codeOf(client.request('shop.buy', { price: 30 }))).toBe('NO_GOLD');
  await expect.poll(() => spans.length).toBe(6);

  const chainFrom = (span) =>
    span ? [span, ...chainFrom(spans.find(({ parentSpanId }) => parentSpanId === span.spanId))] : [];
  const [paid, refused] = [undefined, 'NO_GOLD'].map((code) =>
    chainFrom(spans.find((span) => !span.parentSpanId && span['error.type'] === code)),
  );
  expect(paid.map((span) => `${span.name} ${span['kumquat.node']} ${span['kumquat.kind']}`)).toEqual([
    'shop.buy gate forwarded',
    'shop.buy backend handler',
    'wallet.pay gate remote',
  ]);
  expect(refused.map(({ status }) => status.code)).toEqual([2, 2, 2]);
  expect([paid, refused].map((chain) => new Set(chain.map(({ traceId }) => traceId)).size)).toEqual([1, 1]);
  expect(JSON.stringify(spans)).not.toMatch(new RegExp(`${forged}|Private words`));
});
