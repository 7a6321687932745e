import type * as Protobuf from 'protobufjs';
import { MessageTypes } from './message-types.js';
import type { Method, ProtoContract } from './proto-contract.js';

const INIT = `/** A message to send. Any field can be left out. */
export type Init<T> = T extends string | number | bigint | boolean | Uint8Array | null | undefined
  ? T
  : T extends (infer Item)[]
    ? readonly Init<Item>[]
    : string extends keyof T
      ? { readonly [Key in keyof T]: Init<T[Key]> }
      : { readonly [Key in keyof T]?: Init<T[Key]> };`;

const CONNECT = `/** Opens a session that knows these routes and their types. */
export function connect(url: string | readonly string[], options: $client.ConnectOptions = {}) {
  return $client.connect<Api>(url, { ...options, routes: { ...routes, ...options.routes } });
}`;

const block = (lines: readonly string[], indent = ''): string =>
  `{\n${lines.map((line) => `${indent}  ${line}\n`).join('')}${indent}}`;

/** The module that both the server and its clients import. Of the server's code it loads nothing. */
export function generateModule(contract: ProtoContract, codeFile: string): string {
  const { messages, services, pushes } = contract;
  const types = new MessageTypes(contract);
  const name = (type: Protobuf.Type): string => types.nameOf(type);
  const methods = services.flatMap((service) => service.methods);
  const format = ({ input, output }: Method): string =>
    `{ input: types.${name(input)}, output: types.${name(output)} }`;

  function signature(method: Method): string {
    const reply = `Init<${name(method.output)}>${method.output.fieldsArray.length === 0 ? ' | void' : ''}`;
    const result = method.streams ? `AsyncIterable<${reply}>` : `${reply} | Promise<${reply}>`;
    return `"${method.name}"(session: $server.Session, message: ${name(method.input)}, call: $server.Call): ${result};`;
  }

  function route({ route: key, input, output, streams }: Method): string {
    return `"${key}": { input: Init<${name(input)}>; output: ${streams ? `AsyncIterable<${name(output)}>` : name(output)} };`;
  }

  const handlers = services.map(
    (service) =>
      `${service.name}: ${block(
        service.methods.map((method) => `${method.name}: ${format(method)},`),
        '  ',
      )},`,
  );
  const formats = methods.map((method) => `"${method.route}": ${format(method)},`);
  const pushTypes = (wrap: (type: string) => string, indent: string): string =>
    block(
      pushes.map((push) => `${push.route}: ${wrap(name(push.body))};`),
      indent,
    );
  const parts = [
    `import type * as $server from "kumquat";\nimport * as $client from "kumquat/client";\nimport { $find } from ${JSON.stringify(`./${codeFile}`)};`,
    INIT,
    ...types.declarations(),
    `/** The protobufjs classes. */\nexport const types: { readonly [Name in ${messages.map((type) => `"${name(type)}"`).join(' | ')}]: $server.ProtobufType } = ${block(messages.map((type) => `${name(type)}: $find("${type.fullName.slice(1)}"),`))};`,
    ...services.map(
      (service) =>
        `/** For the component "${service.name}" to implement. */\nexport interface ${service.title}Service ${block(service.methods.map(signature))}`,
    ),
    `/** For each method: \`@Handler(handlers.service.method)\`. */\nexport const handlers = ${block(handlers)};`,
    `/** For option "pushes" of \`createApp\`. */\nexport const pushes = ${block(pushes.map((push) => `${push.route}: { output: types.${name(push.body)} },`))};`,
    pushes.length > 0 &&
      `declare module "kumquat" {\n  interface Pushes ${pushTypes((type) => `Init<${type}>`, '  ')}\n}`,
    `/** For option "routes" of \`connect\`. */\nexport const routes = ${block([...formats, '...pushes,'])};`,
    `export type Api = $client.Api<${block(methods.map(route))}, ${pushTypes((type) => type, '')}>;`,
    CONNECT,
  ];
  return `${parts.filter(Boolean).join('\n\n')}\n`;
}
