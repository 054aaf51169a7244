import { Session } from "node:inspector/promises";

/** Built-in functions that walk a whole collection, which V8's block counters do not see into. */
const WALKERS = [
  [Array.prototype, ["includes", "indexOf", "concat", "slice", "join", "toReversed"]],
  [Object, ["keys", "values", "entries", "fromEntries"]],
  [Array, ["from"]],
];

/** Returns a function that counts the work of each call given to it: blocks of code run, and items that built-ins walk. */
export async function operationCounter() {
  const session = new Session();
  session.connect();
  await session.post("Profiler.enable");
  await session.post("Profiler.startPreciseCoverage", { callCount: true, detailed: true });

  async function count(work) {
    let walked = 0;
    const originals = WALKERS.flatMap(([owner, names]) =>
      names.map((name) => ({ owner, name, original: owner[name] })),
    );
    for (const { owner, name, original } of originals) {
      owner[name] = function (...args) {
        const result = original.apply(this, args);
        walked += (Array.isArray(result) ? result : this).length ?? 0;
        return result;
      };
    }
    try {
      work();
    } finally {
      for (const { owner, name, original } of originals) owner[name] = original;
    }
    const { result } = await session.post("Profiler.takePreciseCoverage");
    const counts = result.flatMap(({ functions }) =>
      functions.flatMap(({ ranges }) => ranges.map((range) => range.count)),
    );
    return counts.reduce((sum, each) => sum + each, walked);
  }

  return async (...works) => {
    await session.post("Profiler.takePreciseCoverage");
    const counts = [];
    for (const work of works) counts.push(await count(work));
    return counts;
  };
}
