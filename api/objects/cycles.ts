/**
 * A path that returns to its start, among the nodes reachable from `starts`, if there is one.
 * `onCleared` is called for each node after all that it leads to.
 */
export function findCycle(
  starts: Iterable<string>,
  edgesOf: (node: string) => readonly string[],
  onCleared?: (node: string) => void,
): string[] | undefined {
  const cleared = new Set<string>();
  // An explicit stack, since a chain of thousands would overflow the call stack.
  const trail: { node: string; untried: string[] }[] = [];
  const onTrail = new Set<string>();
  const enter = (node: string): void => {
    trail.push({ node, untried: edgesOf(node).toReversed() });
    onTrail.add(node);
  };
  for (const start of starts) {
    if (!cleared.has(start)) enter(start);
    for (let top = trail.at(-1); top !== undefined; top = trail.at(-1)) {
      const next = top.untried.pop();
      if (next === undefined) {
        cleared.add(top.node);
        onCleared?.(top.node);
        onTrail.delete(top.node);
        trail.pop();
      } else if (onTrail.has(next)) {
        const path = trail.map(({ node }) => node);
        return [...path.slice(path.indexOf(next)), next];
      } else if (!cleared.has(next)) enter(next);
    }
  }
  return undefined;
}

export function describeCycle(cycle: readonly string[]): string {
  const shown = cycle.length > 20 ? [...cycle.slice(0, 10), "...", ...cycle.slice(-5)] : cycle;
  return `makes a cycle: ${shown.join(" -> ")}`;
}
