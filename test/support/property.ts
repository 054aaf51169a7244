import * as fc from "fast-check";

/** Checks a property on the same few hundred cases every time. */
export function holds(property) {
  return fc.assert(property, { seed: 1, numRuns: 300 });
}

const key = fc.constantFrom("a", "b", "c", "__proto__", "constructor", "x/y", "~1");

/** JSON objects without nulls, with few enough keys that two of them overlap. */
export const document = fc.letrec((tie) => ({
  value: fc.oneof({ maxDepth: 3 }, fc.nat(3), fc.array(fc.nat(3), { maxLength: 3 }), tie("object")),
  object: fc.array(fc.tuple(key, tie("value")), { maxLength: 4 }).map(Object.fromEntries),
})).object;

/** A stream that is cut into chunks of these sizes, over and over. */
export async function* inChunks(whole, sizes) {
  for (let at = 0, i = 0; at < whole.length; at += sizes[i++ % sizes.length]) {
    yield whole.subarray(at, at + sizes[i % sizes.length]);
  }
}

export const chunkSizes = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1, maxLength: 5 });

/** Text made of a format's own pieces, in any order, with anything in between. */
export function soupOf(...pieces) {
  const piece = fc.oneof(
    { weight: 5, arbitrary: fc.constantFrom(...pieces) },
    { weight: 1, arbitrary: fc.string({ unit: "binary", maxLength: 3 }) },
  );
  return fc.array(piece, { maxLength: 30 }).map((all) => all.join(""));
}

/** Whether `work` succeeds or fails in the expected way. Any other failure is thrown. */
export function succeedsOrRefuses(work, expected) {
  try {
    work();
  } catch (error) {
    if (!(error instanceof expected)) throw error;
  }
  return true;
}
