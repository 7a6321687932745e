import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fromEnv } from 'kumquat/cluster';
import { ops } from 'kumquat/ops';
import { describe, expect, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { resolveLimits } from '../../src/runtime/limits.js';
import { TOKEN, ask } from '../support/ops.js';
import { ROOT, freePort, launch, launchTs, scratch } from '../support/processes.js';
import { program } from '../support/programs.js';
import { dial, next } from '../support/server.js';
import { ETCD, startEtcd } from '../support/servers.js';

const read = (name) => readFileSync(join(ROOT, 'examples/deploy', name), 'utf8');

test.skipIf(!program('nginx') || !ETCD)(
  'nginx before two gates serves the chat with the right address, and through a drain',
  { tags: 'long' },
  async () => {
    const { endpoints } = await startEtcd();
    async function start(role) {
      const variables = {
        ROLE: role,
        ETCD: endpoints[0],
        PORT: '0',
        OPS_PORT: '0',
        SECRET: TOKEN,
        TRUSTED_PROXIES: '127.0.0.1',
      };
      const node = launchTs('examples/deploy/server.ts', [], prefixed(variables));
      const [opsUrl] = await node.printed(/http:[^"]+(?=.*inspector)/);
      const address =
        role === 'gate' && `127.0.0.1:${(await node.printed(/"port":(\d+),"msg":"Listening/))[1]}`;
      await expect.poll(async () => (await ask(`${opsUrl}/readyz`)).status).toBe(200);
      return { ...node, opsUrl, address };
    }
    const [backend, ...gates] = await Promise.all(['backend', 'gate', 'gate'].map(start));
    const port = await freePort();
    const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
      .map((name) => `${name}_temp_path ${name};`)
      .join(' ');
    const folder = scratch({
      'nginx.conf': `daemon off; master_process off; pid pid; error_log stderr; events {} http { access_log off; ${temporary} include site.conf; }`,
      'site.conf': read('nginx.conf')
        .replace(/gate-(\d):3250/g, (_all, number) => gates[number - 1]!.address as string)
        .replace('listen 8080', `listen 127.0.0.1:${port}`),
    });
    launch(program('nginx')!, ['-p', folder, '-e', 'stderr', '-c', join(folder, 'nginx.conf')]);
    const origin = `http://127.0.0.1:${port}`;
    await expect.poll(async () => (await ask(origin)).text).toContain('id="lobby"');

    const from = (localAddress) =>
      dial(origin, {
        socketOptions: { localAddress, origin, headers: { 'X-Forwarded-For': '203.0.113.7' } },
      });
    const [ada, bob] = [await from('127.0.0.8'), await from('127.0.0.9')];
    const sessions = async () => (await ask(`${backend!.opsUrl}/api/sessions`)).json.items;
    await expect
      .poll(async () => (await sessions()).map(({ address }) => address).toSorted())
      .toEqual(['127.0.0.8', '127.0.0.9']);
    expect(new Set((await sessions()).map(({ node }) => node)).size).toBe(2);
    await ada.request('chat.join', { name: 'ada', room: 'orchard' });
    await bob.request('chat.join', { name: 'bob', room: 'orchard' });

    gates[0]!.child.kill('SIGTERM');
    expect(await gates[0]!.exited).toEqual([0, null]);
    const heard = next(bob, 'onMessage');
    await ada.request('chat.say', { text: 'still here' });
    expect(await heard).toMatchObject({ from: 'ada', text: 'still here' });
  },
);

const prefixed = (variables) =>
  Object.fromEntries(Object.entries(variables).map(([name, value]) => [`KUMQUAT_${name}`, value]));

describe('the files that are only parsed', () => {
  const image = Object.fromEntries(
    [...read('Dockerfile').matchAll(/(KUMQUAT_\w+)=(\S+)/g)].map((match) => match.slice(1)),
  );
  const longestStop = (2 * resolveLimits().drainTimeoutMs) / 1000;
  function roleOf(variables) {
    const {
      gate,
      backend,
      plugins,
      listen,
      ops: options,
    } = fromEnv({}, { ...image, KUMQUAT_ADVERTISE: '10.0.0.1', ...variables });
    return [gate, backend, [ops(options), ...plugins].length, listen.host];
  }
  const [GATE, BACKEND] = [
    [true, false, 2, '0.0.0.0'],
    [false, true, 2, '0.0.0.0'],
  ];

  test("Compose's variables make gates and backends, which trust nginx and have time to drain", () => {
    const { nginx, etcd: _etcd, ...nodes } = parse(read('compose.yaml'), { merge: true }).services;
    expect(Object.values<any>(nodes).map(({ environment }) => roleOf(environment))).toEqual([
      GATE,
      GATE,
      BACKEND,
    ]);
    const upstreams = [...read('nginx.conf').matchAll(/server (\S+):3250/g)];
    expect(upstreams).toHaveLength(2);
    for (const [, name] of upstreams)
      expect(nodes[name!].environment.KUMQUAT_TRUSTED_PROXIES).toBe(nginx.networks.default.ipv4_address);
    for (const node of Object.values<any>(nodes))
      expect(parseInt(node.stop_grace_period)).toBeGreaterThan(longestStop);
  });

  test("Kubernetes' do too, and its probes ask the ops port", () => {
    const all = parseAllDocuments(read('kubernetes.yaml')).map(
      (document) => (expect(document.errors).toEqual([]), document.toJS()),
    );
    const { data } = all.find(({ kind }) => kind === 'ConfigMap');
    const roles = all
      .filter(({ kind }) => kind === 'Deployment')
      .map(({ spec: { template, selector } }) => {
        const [{ env, ports, readinessProbe, livenessProbe }] = template.spec.containers;
        expect(template.metadata.labels).toMatchObject(selector.matchLabels);
        expect(template.spec.terminationGracePeriodSeconds).toBeGreaterThan(longestStop + 5);
        expect(ports).toContainEqual({ name: 'ops', containerPort: 9250 });
        expect([readinessProbe.httpGet, livenessProbe.httpGet]).toEqual([
          { path: '/readyz', port: 'ops' },
          { path: '/healthz', port: 'ops' },
        ]);
        const own = Object.fromEntries(env.map(({ name, value = '10.0.0.1' }) => [name, value]));
        return roleOf({ ...data, ...own, ...prefixed({ SECRET: TOKEN, OPS_TOKEN: TOKEN }) });
      });
    expect(roles).toEqual([GATE, BACKEND]);
  });
});

describe('fromEnv', () => {
  test('with no variables, or empty ones, makes one process', () => {
    expect(fromEnv({}, prefixed({ ROLE: '', PORT: ' ' }))).toEqual({
      gate: true,
      backend: true,
      plugins: [],
      listen: { port: 3250 },
      ops: {},
    });
  });

  test('reads lists, and a secret from a file as Windows saves it', () => {
    const file = join(scratch({ token: Buffer.from(`\ufeff${TOKEN}\r\n`, 'utf16le') }), 'token');
    expect(
      fromEnv({}, prefixed({ OPS_TOKEN_FILE: file, TRUSTED_PROXIES: '10.0.0.0/8, ::1', ORIGINS: '*' })),
    ).toMatchObject({
      ops: { token: TOKEN },
      listen: { trustedProxies: ['10.0.0.0/8', '::1'], origins: '*' },
    });
  });

  test.each([
    [{ ROLE: 'front' }, 'KUMQUAT_ROLE must be gate or backend or both'],
    [{ PORT: 'tcp://10.0.0.1:3250' }, 'KUMQUAT_PORT must be a whole number'],
    [{ SECERT: TOKEN }, 'Did you mean "KUMQUAT_SECRET"'],
    [{ ETCD: 'http://etcd:2379' }, 'set KUMQUAT_ROLE too'],
    [{ ROLE: 'gate', ETCD: 'http://etcd:2379', REGISTRY: 'a:1' }, 'not both'],
    [{ ROLE: 'gate', REGISTRY: 'nowhere' }, 'KUMQUAT_REGISTRY must be host:port'],
    [{ SECRET_FILE: '/no/such/file' }, 'Cannot read /no/such/file'],
  ])('refuses %j', (variables, message) => {
    expect(() => fromEnv({}, prefixed(variables))).toThrow(message);
  });
});
