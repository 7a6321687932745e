import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, parse } from 'node:path';
import { promisify } from 'node:util';
import type * as Protobuf from 'protobufjs';
import { loadProto } from '../../app/index.js';
import { optional } from '../../app/seam.js';
import { oneLine, toJson } from '../output.js';
import { expectFile } from '../script.js';
import { contractOf } from './contract.js';
import { moduleText } from './module-text.js';

const HEADER = '// Written by "kumquat gen". Change the .proto file, and run that again.\n';
/** pbjs puts "_" after a name that JavaScript reserves. */
const FIND = `export const $find = (name) => name.split(".").reduce((at, part) => Object.hasOwn(at, part + "_") && !Object.hasOwn(at, part) ? at[part + "_"] : at[part], $root);\n`;
const FIND_TYPE = `export declare const $find: (name: string) => import("kumquat").ProtobufType;\n`;

interface GenOptions {
  out?: string;
  include?: string[];
  keepCase?: boolean;
  json?: boolean;
}

export async function gen(
  file: string,
  { out = dirname(file), include, keepCase, json }: GenOptions,
): Promise<void> {
  const root = loadProto(expectFile(file), { includeDirs: include, keepCase });
  const contract = contractOf(root, file);
  if (contract.messages.length === 0) throw new Error(`${file} declares no message`);
  const { name } = parse(file);
  const texts = {
    [join(out, `${name}.gen.ts`)]: moduleText(contract, `${name}.pb.js`),
    [join(out, `${name}.pb.js`)]: `${await staticCode(root)}\n${FIND}`,
    [join(out, `${name}.pb.d.ts`)]: FIND_TYPE,
  };
  const files = Object.keys(texts);
  const foreign = files.find(
    (path) => existsSync(path) && !readFileSync(path, 'utf8').includes(HEADER.trim()),
  );
  if (foreign) throw new Error(`${foreign} is not from this command. Nothing was written`);
  mkdirSync(out, { recursive: true });
  for (const [path, text] of Object.entries(texts)) writeFileSync(path, HEADER + text);
  const routes = contract.services.flatMap(({ methods }) => methods.map(({ route }) => route));
  const pushes = contract.pushes.map(({ route }) => route);
  console.log(json ? toJson({ files, routes, pushes }) : oneLine(`Wrote ${files.join(', ')}`));
}

/** Classes that need neither reflection nor `eval`. pbjs is given what `loadProto` read, since that takes more encodings. */
async function staticCode(root: Protobuf.Root): Promise<string> {
  const { pbjs } = (await optional('protobufjs-cli', () => import('protobufjs-cli'))).default;
  const description = JSON.stringify(root.toJSON());
  // Modules that share a root replace each other's packages.
  const rootName = createHash('sha256').update(description).digest('hex').slice(0, 16);
  const folder = mkdtempSync(join(tmpdir(), 'kumquat-gen-'));
  try {
    writeFileSync(join(folder, 'types.json'), description);
    const flags =
      '-t static-module -w esm --no-service --no-create --no-delimited --no-typeurl --no-comments';
    return (await promisify(pbjs.main)([
      ...flags.split(' '),
      '--root',
      `r${rootName}`,
      join(folder, 'types.json'),
    ]))!;
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
