// What programs are written against. After a change that breaks none of them, `npm run contract` rewrites the record.
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor';
import { expect, onTestFinished, test } from 'vitest';
import { kumquat } from '../support/cli.js';
import { ROOT, scratch } from '../support/processes.js';

const { exports } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));

test('the exported types are as recorded', { timeout: 120_000 }, async () => {
  const folder = scratch();
  // One entry for all, so that a type that several reach is recorded once.
  const entry = join(ROOT, `.cache/api-${process.pid}.d.ts`);
  mkdirSync(dirname(entry), { recursive: true });
  onTestFinished(() => rmSync(entry));
  const typed = Object.entries<any>(exports).filter(([, { types }]) => types);
  const lines = typed.map(([path, { types }]) => {
    const name = path.replace('.', 'kumquat').replaceAll('/', '_');
    return `import * as ${name} from '.${types.replace('.d.ts', '.js')}';\nexport { ${name} };`;
  });
  writeFileSync(entry, lines.join('\n'));
  const compilerOptions = { target: 'es2023', module: 'nodenext', strict: true, skipLibCheck: true };
  const quiet: any = { default: { logLevel: 'none' } };
  const config = ExtractorConfig.prepare({
    configObjectFullPath: undefined,
    packageJsonFullPath: join(ROOT, 'package.json'),
    configObject: {
      projectFolder: ROOT,
      mainEntryPointFilePath: entry,
      newlineKind: 'lf',
      compiler: { overrideTsconfig: { compilerOptions, files: [entry] } },
      apiReport: {
        enabled: true,
        includeForgottenExports: true,
        reportFileName: 'kumquat',
        reportFolder: folder,
        reportTempFolder: folder,
      },
      messages: { extractorMessageReporting: quiet, tsdocMessageReporting: quiet },
    },
  });
  Extractor.invoke(config, { localBuild: true, messageCallback: (message) => (message.handled = true) });
  const report = /```ts\n\n([^]*)```/.exec(readFileSync(join(folder, 'kumquat.api.md'), 'utf8'))![1]!;
  await expect(report.replace(/^ *\/\/ .*\n/gm, '')).toMatchFileSnapshot('api.txt');
});

test("the command's flags are as recorded", async () => {
  const helpOf = async (...words) => (await kumquat([...words, '--help'])).stdout;
  const commands = [...(await helpOf()).split('Commands:')[1]!.matchAll(/^ {2}(?!help|kumquat)(\w+)/gm)];
  const usages = await Promise.all(commands.map(([, name]) => helpOf(name)));
  const lines = usages.flatMap((text) => text.match(/^Usage: .*|^ {2}-\S+( \S+)*/gm)!);
  await expect(`${lines.join('\n')}\n`).toMatchFileSnapshot('command.txt');
});
