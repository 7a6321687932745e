/** Removes an item from a short list whose order does not matter, and allocates nothing. */
export function removeFrom<T>(list: T[], item: T): void {
  const at = list.indexOf(item);
  if (at < 0) return;
  const last = list.pop()!;
  if (at < list.length) list[at] = last;
}
