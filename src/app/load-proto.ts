import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import type * as Protobuf from 'protobufjs';
import { messageOf } from '../codec/errors.js';
import { aBoolean, aListOf, aString, checkOptions, either, rule } from '../runtime/option-checks.js';
import { lineAt, readTextFile, toPath } from '../runtime/text-file.js';

export interface LoadProtoOptions {
  /** Keep field names as written. Default false: `user_name` becomes `userName`. */
  keepCase?: boolean;
  /** Folders to search for imports, after that of the importing file. */
  includeDirs?: readonly (string | URL)[];
}

const aFolder = either(
  aString,
  rule('a file URL', (url) => url instanceof URL),
);

/**
 * Reads `.proto` files and their imports. A mistake is reported with the file and line.
 *
 * @example const Move = loadProto(new URL('game.proto', import.meta.url)).lookupType('game.Move');
 */
export function loadProto(
  files: string | URL | readonly (string | URL)[],
  options: LoadProtoOptions = {},
): Protobuf.Root {
  checkOptions('loadProto', options, { keepCase: aBoolean, includeDirs: aListOf(aFolder) });
  // Loaded here, so that an app without protobuf does not pay for it.
  const require = createRequire(import.meta.url);
  const protobuf = require('protobufjs') as typeof Protobuf;
  const root = new protobuf.Root();
  const sources = new Map<string, string>();
  const paths = [files].flat().map(toPath);
  const folders = [
    ...(options.includeDirs ?? []).map(toPath),
    ...paths.map((path) => dirname(path)),
    dirname(require.resolve('protobufjs/package.json')),
  ];

  function load(path: string): void {
    if (sources.has(path)) return;
    const text = readTextFile(path);
    sources.set(path, text);
    const { imports = [], weakImports = [] } = parse(protobuf, root, path, text, options);
    for (const name of [...imports, ...weakImports]) {
      const builtIn = name.startsWith('google/protobuf/') ? protobuf.common.get(name) : null;
      const found = [dirname(path), ...folders]
        .map((folder) => join(folder, name))
        .find((file) => existsSync(file));
      if (builtIn) {
        if (!sources.has(name)) root.addJSON(builtIn.nested ?? {});
        sources.set(name, '');
      } else if (found) {
        load(found);
      } else if (imports.includes(name)) {
        throw new Error(`${path}:${lineAt(text, text.indexOf(name))}: cannot find the import "${name}"`);
      }
    }
  }

  for (const path of paths) load(path);
  try {
    root.resolveAll();
  } catch (cause) {
    throw new Error(`${locate(sources, messageOf(cause)) ?? paths[0]}: ${messageOf(cause)}`, { cause });
  }
  return root;
}

function parse(
  protobuf: typeof Protobuf,
  root: Protobuf.Root,
  path: string,
  text: string,
  { keepCase }: LoadProtoOptions,
): Protobuf.IParserResult {
  try {
    return protobuf.parse(text, root, { keepCase });
  } catch (cause) {
    const message = messageOf(cause);
    const line = /line (\d+)\)$/.exec(message)?.[1] ?? firstLineThatFails(protobuf, text, message);
    throw new Error(`${path}:${line}: ${message.replace(/ \([^(]*line \d+\)$/, '')}`, { cause });
  }
}

/** protobufjs gives no line for a duplicate name or number. The shortest start of the file with that fault does. */
function firstLineThatFails(protobuf: typeof Protobuf, text: string, message: string): number {
  const lines = text.split('\n');
  const failsWithin = (count: number): boolean => {
    const start = lines.slice(0, count).join('\n');
    try {
      protobuf.parse(start + '\n}'.repeat(start.split('{').length));
    } catch (error) {
      return messageOf(error) === message;
    }
    return false;
  };
  let [passes, fails] = [0, lines.length];
  // A clash with another file does not show in this one alone.
  if (!failsWithin(fails)) return lineAt(text, Math.max(0, offsetOfQuoted(text, message)));
  while (fails - passes > 1) {
    const middle = (passes + fails) >> 1;
    if (failsWithin(middle)) fails = middle;
    else passes = middle;
  }
  return fails;
}

/** Where the name that an error quotes, such as an unknown type's, is first used. */
function locate(sources: ReadonlyMap<string, string>, message: string): string | undefined {
  for (const [path, text] of sources) {
    const offset = offsetOfQuoted(text, message);
    if (offset >= 0) return `${path}:${lineAt(text, offset)}`;
  }
  return undefined;
}

function offsetOfQuoted(text: string, message: string): number {
  const name = /'(?:extend )?([\w.]+)'/.exec(message)?.[1];
  const code = text.replace(/\/\/.*|\/\*[^]*?\*\//g, (comment) => ' '.repeat(comment.length));
  return name === undefined
    ? -1
    : code.search(new RegExp(`(?<![\\w.])${name.replaceAll('.', '\\.')}(?![\\w.])`));
}
