import { messageOf } from '../codec/errors.js';
import { Dictionary } from '../codec/framing/routes.js';
import { lineAt, readTextFile, toPath } from '../runtime/text-file.js';

/**
 * Reads a JSON file of routes and codes, such as `{ "chat.join": 1 }`, for `createApp({ dictionary })`.
 * A mistake, or a route or code that comes twice, is reported with the file and line.
 */
export function loadDictionary(file: string | URL): Record<string, number> {
  const path = toPath(file);
  const text = readTextFile(path);
  let offset = 0;
  let tokenAt = 0;

  // JSON.parse would keep the last of two equal keys without a word, and cannot name a line.
  const take = (pattern: RegExp): string | undefined => {
    const space = /\s*/y;
    space.lastIndex = offset;
    tokenAt = pattern.lastIndex = offset + space.exec(text)![0].length;
    const token = pattern.exec(text)?.[0];
    if (token !== undefined) offset = pattern.lastIndex;
    return token;
  };
  const expect = (pattern: RegExp, what: string): string => {
    const token = take(pattern);
    if (token === undefined) throw new Error(`expected ${what}`);
    return token;
  };

  function* entries(): Generator<[string, number]> {
    expect(/\{/y, 'an object such as { "chat.join": 1 }');
    if (take(/\}/y) === undefined) {
      do {
        const route = JSON.parse(expect(/"(?:[^"\\\n]|\\.)*"/y, 'a route in double quotes')) as string;
        if (route.includes('\ufffd')) throw new Error('this route is not UTF-8. Save the file as UTF-8');
        expect(/:/y, 'a colon after the route');
        yield [
          route,
          Number(expect(/-?\d+(?:\.\d+)?(?:e[+-]?\d+)?/iy, 'a number as the code, without quotes')),
        ];
      } while (take(/,/y) !== undefined);
      expect(/\}/y, 'a comma or the closing brace');
    }
    expect(/$/y, 'the end of the file');
  }

  try {
    return new Dictionary(entries()).toJSON();
  } catch (cause) {
    throw new Error(`${path}:${lineAt(text, tokenAt)}: ${messageOf(cause)}`, { cause });
  }
}
