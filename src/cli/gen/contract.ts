import type * as Protobuf from 'protobufjs';

export interface Method {
  readonly name: string;
  readonly route: string;
  readonly input: Protobuf.Type;
  readonly output: Protobuf.Type;
  readonly streams: boolean;
}

/** What a `.proto` file says, in Kumquat's terms. */
export interface Contract {
  readonly messages: readonly Protobuf.Type[];
  readonly enums: readonly Protobuf.Enum[];
  readonly services: readonly {
    readonly name: string;
    readonly title: string;
    readonly methods: readonly Method[];
  }[];
  readonly pushes: readonly { readonly route: string; readonly body: Protobuf.Type }[];
}

const lowerFirst = (name: string): string => name.charAt(0).toLowerCase() + name.slice(1);

function within(namespace: Protobuf.ReflectionObject): Protobuf.ReflectionObject[] {
  return ((namespace as Protobuf.Namespace).nestedArray ?? []).flatMap((item) => [item, ...within(item)]);
}

/** `rpc Step` in `service World` is the route `world.step`. Each rpc of a service named `Pushes` is a push of its input. */
export function contractOf(root: Protobuf.Root, file: string): Contract {
  const all = within(root);
  const declared = all.filter((item): item is Protobuf.Service => 'methodsArray' in item);
  const services = declared.map(({ name: title, methodsArray }) => ({
    title,
    name: lowerFirst(title),
    methods: methodsArray.map((method): Method => {
      if (method.requestStream)
        throw new Error(
          `${file}: ${title}.${method.name} takes a stream, and a client sends one message to a call`,
        );
      return {
        name: lowerFirst(method.name),
        route: `${lowerFirst(title)}.${lowerFirst(method.name)}`,
        input: method.resolvedRequestType!,
        output: method.resolvedResponseType!,
        streams: method.responseStream ?? false,
      };
    }),
  }));
  const names = services.flatMap(({ name, methods }) => [name, ...methods.map(({ route }) => route)]);
  const twice = names.find((name, at) => names.indexOf(name) !== at);
  if (twice) throw new Error(`${file}: two declarations would both be "${twice}"`);
  return {
    messages: all.filter((item): item is Protobuf.Type => 'fieldsArray' in item && 'oneofsArray' in item),
    enums: all.filter((item): item is Protobuf.Enum => 'valuesById' in item),
    services: services.filter(({ title }) => title !== 'Pushes'),
    pushes: services
      .flatMap(({ title, methods }) => (title === 'Pushes' ? methods : []))
      .map(({ name, input }) => ({ route: name, body: input })),
  };
}
