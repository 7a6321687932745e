import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join, parse } from 'node:path';
import { oneLine, toJson } from '../format-output.js';
import { generateModule } from './generate-module.js';
import { FIND_TYPE, generateProtobufClasses } from './generate-protobuf-classes.js';
import { readContract, type ProtoOptions } from './proto-contract.js';

const HEADER = '// Written by "kumquat gen". Change the .proto file, and run that again.\n';

interface GenOptions extends ProtoOptions {
  out?: string;
  json?: boolean;
}

export async function gen(
  file: string,
  { out = dirname(file), json, ...options }: GenOptions,
): Promise<void> {
  const contract = readContract(file, options);
  if (contract.messages.length === 0) throw new Error(`${file} declares no message`);
  const { name } = parse(file);
  const texts = {
    [join(out, `${name}.gen.ts`)]: generateModule(contract, `${name}.pb.js`),
    [join(out, `${name}.pb.js`)]: await generateProtobufClasses(contract.root, file),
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
