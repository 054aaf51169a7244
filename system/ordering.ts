/** In the order given, except that each is moved behind those that come `before` it. Cycles are cut. */
export function inOrder<T>(items: readonly T[], before: (item: T) => readonly T[]): T[] {
  const entered = new Set<T>();
  const placed = new Set<T>();
  // A chain may be thousands long, so no recursion.
  const stack = items.toReversed();
  for (let item = stack.at(-1); item !== undefined; item = stack.at(-1)) {
    if (entered.has(item)) {
      placed.add(item);
      stack.pop();
    } else {
      entered.add(item);
      for (const earlier of before(item).toReversed()) {
        if (!entered.has(earlier)) stack.push(earlier);
      }
    }
  }
  return Array.from(placed);
}
