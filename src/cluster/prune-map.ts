/** Deletes the expired entries of a map whose oldest entries come first. Returns their keys. */
export function pruneMap<Key, Value>(map: Map<Key, Value>, hasExpired: (value: Value) => boolean): Key[] {
  const deleted: Key[] = [];
  for (const [key, value] of map) {
    if (!hasExpired(value)) break;
    map.delete(key);
    deleted.push(key);
  }
  return deleted;
}
