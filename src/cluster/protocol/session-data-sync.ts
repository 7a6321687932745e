import type { DataPatch } from './notices.js';

type Data = Record<string, unknown>;

/** Keeps `session.data` in step between a gate and a backend. It remembers each field that the other end has, as JSON. */
export class SessionDataSync {
  #whole: string | undefined = '{}';
  #fields: Map<string, string | undefined> | undefined;

  pack(): [string, string | null][] {
    return [...(this.#fields ?? [])].map(([name, json]) => [name, json ?? null]);
  }

  unpack(known: [string, string | null][]): void {
    this.#whole = undefined;
    this.#fields = new Map(known.map(([name, json]) => [name, json ?? undefined]));
  }

  /** What has changed since the last time, if anything. Throws if the data is not JSON. */
  diff(data: Data | undefined): DataPatch | undefined {
    if (!data) return undefined;
    const whole = JSON.stringify(data);
    if (whole === this.#whole) return undefined;
    const known = this.#fields ?? new Map<string, string | undefined>();
    const fields = new Map<string, string>();
    const set: [string, unknown][] = [];
    for (const [name, value] of Object.entries(data)) {
      const json = JSON.stringify(value) as string | undefined;
      if (json === undefined) continue;
      fields.set(name, json);
      if (json !== known.get(name)) set.push([name, value]);
    }
    const unset = [...known.keys()].filter((name) => !fields.has(name));
    this.#whole = whole;
    this.#fields = fields;
    return set.length + unset.length > 0 ? { set: Object.fromEntries(set), unset } : undefined;
  }

  /**
   * Applies the other end's patch. If it `crossed` one of ours on the way, that end may have overwritten these fields
   * since, so they count as unknown there and the next diff sends them.
   */
  apply(data: Data, { set, unset }: DataPatch, crossed = false): void {
    const fields = (this.#fields ??= new Map());
    this.#whole = undefined;
    for (const [name, value] of Object.entries(set)) {
      if (name === '__proto__') continue;
      data[name] = value;
      fields.set(name, crossed ? undefined : JSON.stringify(value));
    }
    for (const name of unset) {
      delete data[name];
      if (crossed) fields.set(name, undefined);
      else fields.delete(name);
    }
  }
}
