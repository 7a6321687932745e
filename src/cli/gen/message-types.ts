import type * as Protobuf from 'protobufjs';
import type { ProtoContract } from './proto-contract.js';

type Declared = Protobuf.Type | Protobuf.Enum;

/** The generated file's own exports, and the globals that it uses. TypeScript's own words are all in lower case. */
const TAKEN = /^(Api|Init|Promise|AsyncIterable|Uint8Array|Object|[a-z]+)$/;

function scalarOf(type: string): string {
  if (type.endsWith('64')) return 'bigint';
  return { string: 'string', bool: 'boolean', bytes: 'Uint8Array' }[type] ?? 'number';
}

/** The TypeScript for a contract's messages and enums, as they are decoded. */
export class MessageTypes {
  readonly #names = new Map<Protobuf.ReflectionObject, string>();

  constructor(private readonly contract: ProtoContract) {
    const declared = [...contract.messages, ...contract.enums];
    const short = declared.map((item) => this.#shortName(item));
    const used = new Set(contract.services.map(({ title }) => `${title}Service`));
    declared.forEach((item, at) => {
      const unique = short.indexOf(short[at]!) === short.lastIndexOf(short[at]!);
      let name = unique ? short[at]! : item.fullName.slice(1).replaceAll('.', '_');
      while (TAKEN.test(name) || used.has(name)) name += '_';
      used.add(name);
      this.#names.set(item, name);
    });
  }

  nameOf(item: Protobuf.ReflectionObject): string {
    return this.#names.get(item)!;
  }

  declarations(): string[] {
    const enums = this.contract.enums.map((item) => {
      const name = this.nameOf(item);
      const values = Object.entries(item.values).map(([key, value]) => `  ${key}: ${value},\n`);
      return `export const ${name} = {\n${values.join('')}} as const;\nexport type ${name} = (typeof ${name})[keyof typeof ${name}];`;
    });
    const messages = this.contract.messages.map((item) => {
      const fields = item.fieldsArray.map((field) => `  ${this.#field(field)};\n`);
      return `export interface ${this.nameOf(item)} {\n${fields.join('')}}`;
    });
    return [...enums, ...messages];
  }

  #field({ name, type, resolvedType, repeated, map, partOf }: Protobuf.Field): string {
    const key = /^[a-z_]\w*$/i.test(name) ? name : JSON.stringify(name);
    const value = resolvedType ? this.nameOf(resolvedType) : scalarOf(type);
    if (map) return `${key}: { [key: string]: ${value} }`;
    if (repeated) return `${key}: ${value}[]`;
    if (partOf) return `${key}?: ${value}`;
    return `${key}: ${value}${resolvedType && 'fieldsArray' in resolvedType ? ' | null' : ''}`;
  }

  /** Without its package: `Outer_Inner`. */
  #shortName(item: Declared): string {
    const outer = this.contract.messages.find((message) => message === item.parent);
    return outer ? `${this.#shortName(outer)}_${item.name}` : item.name;
  }
}
