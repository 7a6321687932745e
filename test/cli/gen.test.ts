import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { expect, test } from 'vitest';
import { expectMistake, kumquat, project } from '../support/cli.js';
import { ROOT, launch, run } from '../support/processes.js';

const GAME = `syntax = "proto3";
package my.package;
import "sample.proto";
import "google/protobuf/empty.proto";
message Point { message Promise { bool ok = 1; } Promise inner = 1; }
import "google/protobuf/descriptor.proto";
extend google.protobuf.FieldOptions { string unit = 50000; }
message Api { string class = 1 [(unit) = "m"]; }
message Object {}
message case {}
service NPCShop {}
service World {
  rpc Echo (sample.Sample) returns (sample.Sample);
  rpc Walk (Api) returns (stream Point);
  rpc Rest (google.protobuf.Empty) returns (google.protobuf.Empty);
}
service Pushes { rpc OnMoved (sample.Point) returns (google.protobuf.Empty); }
`;

const MAIN = `import { Component, Handler, createApp, type Session } from 'kumquat';
import { Kind, connect, handlers, pushes, type Sample, type WorldService } from './out/game.gen.js';

@Component()
class World implements WorldService {
  @Handler(handlers.world.echo) echo(_session: Session, message: Sample) { return message; }
  @Handler(handlers.world.walk) async *walk() { yield { inner: { ok: true } }; }
  @Handler(handlers.world.rest) rest(session: Session) { session.push('onMoved', { x: 7 }); }
}
const app = createApp({ components: { world: new World() }, pushes, logger: 'error' });
const { url } = await app.listen({ port: 0 });
const client = await connect(url);
client.on('onMoved', ({ x }) => console.log(x.toFixed(1)));
await client.request('world.rest', {});
const sample = await client.request('world.echo', { serial: 2n ** 63n + 1n, kind: Kind.HERO, places: { a: {} }, word: 'w' });
console.log(sample.serial + 1n, sample.userName.length, sample.at, sample.level, sample.places.a, sample.word, sample.blob.length);
for await (const { inner } of client.stream('world.walk', { class: 'x' })) console.log(inner?.ok);
console.log(url);
export function mistakes(session: Session) {
  // @ts-expect-error
  client.request('world.echo', { serial: 'many' });
  // @ts-expect-error
  client.request('world.ecco', {});
  // @ts-expect-error
  session.push('onMoved', { y: 1 });
}
`;

test('gen writes types that a server and a client compile against and run with', async () => {
  const cwd = project({
    'game.proto': Buffer.from(`\ufeff${GAME.replaceAll('\n', '\r\n')}`, 'utf16le'),
    'sample.proto': readFileSync(join(ROOT, 'test/fixtures/sample.proto')),
    'main.ts': MAIN,
  });
  await kumquat(['gen', 'game.proto', '--out', 'out'], cwd);
  expect(JSON.parse((await kumquat(['gen', 'game.proto', '--out', 'out', '--json'], cwd)).stdout)).toEqual({
    files: ['out/game.gen.ts', 'out/game.pb.js', 'out/game.pb.d.ts'],
    routes: ['world.echo', 'world.walk', 'world.rest'],
    pushes: ['onMoved'],
  });
  expect(await run(join(ROOT, 'node_modules/.bin/tsc'), [], { cwd })).toMatchObject({ code: 0, output: '' });
  const server = launch(
    process.execPath,
    ['--import', join(ROOT, 'node_modules/tsx/dist/loader.mjs'), 'main.ts'],
    { cwd },
  );
  const [url] = await server.printed(/ws:\S+(?=\n)/);
  expect(server.output()).toBe(`7.0\n9223372036854775810n 0 null undefined { x: 0 } w 0\ntrue\n${url}\n`);

  expect(readFileSync(join(cwd, 'out/game.gen.ts'), 'utf8')).toMatch(/^(?![^]*FieldOptions)[^]*npcShop/);
  const called = await kumquat(
    ['call', url, 'world.echo', '{"big":"-9007199254740993"}', '--proto', 'game.proto'],
    cwd,
  );
  expect(JSON.parse(called.stdout)).toMatchObject({ big: '-9007199254740993', count: 0 });
  const { metafile } = await build({
    entryPoints: [join(cwd, 'out/game.gen.ts')],
    bundle: true,
    write: false,
    metafile: true,
  });
  expect(Object.keys(metafile.inputs)).toContainEqual(expect.stringContaining('src/codec'));
  expect(Object.keys(metafile.inputs).filter((file) => /src\/app|protobufjs\/src\/parse/.test(file))).toEqual(
    [],
  );
});

test('gen names each usual mistake, and overwrites only its own files', async () => {
  const cwd = project({
    'broken.proto': 'syntax = "proto3";\nmessage A {\n  int32 x 1;\n}',
    'empty.proto': '',
    'upload.proto': 'syntax = "proto3"; message A {} service S { rpc Up (stream A) returns (A); }',
    'mine.proto': 'syntax = "proto3"; message A {}',
    'mine.gen.ts': 'my work',
    'word.proto': 'syntax = "proto3"; message await {}',
  });
  await expectMistake(['gen', 'absent.proto'], /no file absent.proto/, cwd);
  await expectMistake(['gen', 'broken.proto'], /broken.proto:3/, cwd);
  await expectMistake(['gen', 'empty.proto'], /declares no message/, cwd);
  await expectMistake(['gen', 'upload.proto'], /S.Up takes a stream/, cwd);
  await expectMistake(['gen', 'word.proto'], /cannot write.*await/, cwd);
  await expectMistake(['gen', 'mine.proto'], /mine.gen.ts is not from this command/, cwd);
  expect(readFileSync(join(cwd, 'mine.gen.ts'), 'utf8')).toBe('my work');
});
