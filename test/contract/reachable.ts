// Finds what a program can reach in a built checkout, from the declarations of its entry points.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';

// The project's TypeScript has no JavaScript API. The one that api-extractor depends on has.
const ts = createRequire(createRequire(import.meta.url).resolve('@microsoft/api-extractor'))('typescript');

/** One of TypeScript's types, or the symbol of an entry point. */
export type Type = any;

/**
 * The paths that start at one entry point, class or interface, each with the names of the classes and interfaces at
 * its end. The steps of a path are `.member`, `.^protectedMember`, `(0)` for a first parameter, `()` for a result,
 * and `.new(0)` and `.new()` for a constructor's. An entry point's are `.value` and `:Type`.
 */
export type Paths = Map<string, string[]>;

export function readApi(root: string) {
  const { exports } = JSON.parse(readFileSync(resolve(root, 'package.json'), 'utf8'));
  const files = Object.entries<any>(exports)
    .filter(([, { types }]) => types)
    .map(([path, { types }]) => [path.replace('.', 'kumquat'), resolve(root, types)] as const);
  const { options } = ts.convertCompilerOptionsFromJson({
    target: 'es2023',
    module: 'nodenext',
    strict: true,
  });
  const program = ts.createProgram([...new Map(files).values()], options);
  const checker = program.getTypeChecker();
  const entries = new Map<string, Type>(
    files.map(([name, file]) => [name, checker.getSymbolAtLocation(program.getSourceFile(file))]),
  );
  const modules = new Set(entries.values());

  const fileOf = (symbol) => symbol?.declarations?.[0]?.getSourceFile();
  const isOwn = (symbol) => fileOf(symbol)?.fileName.startsWith(resolve(root, 'dist'));
  const isFromLibrary = (symbol) =>
    symbol && !isOwn(symbol) && !program.isSourceFileDefaultLibrary(fileOf(symbol));
  const isNamed = (type: Type) => type.isClassOrInterface();

  const exportedTypes = (entry: Type): [string, Type][] =>
    checker.getExportsOfModule(entry).flatMap((symbol) => {
      const target = symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
      return target.flags & ts.SymbolFlags.Type
        ? [[symbol.name, checker.getDeclaredTypeOfSymbol(target)]]
        : [];
    });
  const exported = new Set([...modules].flatMap(exportedTypes).map(([, type]) => type));

  /** The package's own object types in a type: `Promise<A | B[]>` has `A` and `B`. */
  function objectsIn(type: Type, seen = new Set()): Type[] {
    if (!type || seen.has(type) || isFromLibrary(type.aliasSymbol)) return [];
    seen.add(type);
    const within = (types: Type[]) => types.flatMap((inner) => objectsIn(inner, seen));
    // What a program itself supplies for a type parameter is not the package's.
    const given = (types: Type[] = []) =>
      within(types.filter(({ flags }) => !(flags & ts.TypeFlags.Instantiable)));
    // A type that is computed from a program's own has no members yet, so its source stands for it.
    const computed = (...nodes) => [
      ...within(nodes.map(checker.getTypeFromTypeNode)),
      ...given(type.aliasTypeArguments),
    ];

    if (/^(Readonly|Partial|Required)$/.test(type.aliasSymbol?.name)) return within(type.aliasTypeArguments);
    if (type.isUnionOrIntersection()) return within(type.types);
    if (type.flags & ts.TypeFlags.TypeVariable) return within([type.getConstraint()]);
    if (type.flags & ts.TypeFlags.Conditional)
      return computed(type.root.node.trueType, type.root.node.falseType);
    if (!(type.flags & ts.TypeFlags.Object)) return [];
    if (type.objectFlags & ts.ObjectFlags.Reference) {
      const inner = checker.getTypeArguments(type);
      return isOwn(type.symbol) ? [type.target, ...given(inner).filter(isNamed)] : within(inner);
    }
    const isMapped = type.objectFlags & ts.ObjectFlags.Mapped;
    if (isMapped && isOwn(type.symbol) && type.getProperties().length === 0)
      return computed(type.declaration.type);
    const values = within(checker.getIndexInfosOfType(type).map((index) => index.type));
    return isMapped || isOwn(type.symbol) ? [type, ...values] : values;
  }

  function* stepsOfOne(type: Type): Generator<[string, Type]> {
    if (modules.has(type)) {
      for (const [name, declared] of exportedTypes(type)) yield [`:${name}`, declared];
      for (const value of checker.getTypeOfSymbol(type).getProperties())
        yield [`.${value.name}`, checker.getTypeOfSymbol(value)];
      return;
    }
    for (const member of type.getProperties()) {
      const name = checker.symbolToString(member).replace('Symbol.', '@');
      const flags = member.valueDeclaration ? ts.getCombinedModifierFlags(member.valueDeclaration) : 0;
      const isProtected = flags & ts.ModifierFlags.Protected;
      const isHidden = /^(['"]?~|#|prototype$)/.test(name) || flags & ts.ModifierFlags.Private;
      const isInheritedFromOutside = member.declarations && !isOwn(member) && !name.includes('@');
      if (isHidden || isInheritedFromOutside || (isProtected && !exported.has(type))) continue;
      yield [`.${isProtected ? '^' : ''}${name}`, checker.getTypeOfSymbol(member)];
    }
    const signatures = { '': type.getCallSignatures(), '.new': type.getConstructSignatures() };
    for (const [prefix, overloads] of Object.entries(signatures)) {
      for (const signature of overloads) {
        for (const [index, parameter] of signature.parameters.entries())
          yield [`${prefix}(${index})`, checker.getTypeOfSymbol(parameter)];
        const result = signature.getReturnType();
        if (!(result.flags & ts.TypeFlags.Void)) yield [`${prefix}()`, result];
      }
    }
  }

  const known = new Map<Type, [string, Type[]][]>();

  /** Each step that a program can take from any of these types, and the object types that it leads to. */
  function stepsOf(types: Type[]) {
    const steps = new Map<string, Type[]>();
    for (const type of types) {
      if (!known.has(type))
        known.set(
          type,
          [...stepsOfOne(type)].map(([step, next]) => [step, objectsIn(next)]),
        );
      for (const [step, next] of known.get(type)!)
        steps.set(step, [...new Set([...(steps.get(step) ?? []), ...next])]);
    }
    return steps;
  }

  /** Every class and interface that the roots lead to, by name, with the first way to it. */
  function walk(roots: Map<string, Type>) {
    const found = new Map(
      [...roots].map(([name, type]) => [name, { type, way: name, paths: new Map() as Paths }]),
    );
    const names = new Map([...roots].map(([name, type]) => [type, name]));

    function nameOf(type: Type, way: string) {
      if (!names.has(type)) {
        let name = type.symbol.name;
        while (found.has(name)) name += "'";
        names.set(type, name);
        found.set(name, { type, way, paths: new Map() });
      }
      return names.get(type)!;
    }

    // A type without a name is spelled out where it is used, unless it is within itself.
    for (const { type, way, paths } of found.values()) {
      const spellOut = (types: Type[], from: string, outer: Type[]) => {
        for (const [step, next] of stepsOf(types)) {
          const path = from + step;
          paths.set(
            path,
            next.filter(isNamed).map((named) => nameOf(named, way + path)),
          );
          const unnamed = next.filter((inner) => !isNamed(inner) && !outer.includes(inner));
          spellOut(unnamed, path, [...outer, ...unnamed]);
        }
      };
      spellOut([type], '', []);
    }
    return found;
  }

  return { entries, exportedTypes, stepsOf, walk };
}
