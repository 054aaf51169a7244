import * as fc from "fast-check";
import { expect, test } from "vitest";
import { collect } from "../../system/bytes.ts";
import { compileFilter, tailOf } from "./log-filter.ts";
import { mergeLogs } from "./log-merge.ts";
import { decodeLog, encodeLog, LOG_HEADER, stampedTextOf, textOf } from "./timed-log.ts";

const SEEDED = { seed: 1, numRuns: 200 };

async function* streamOf(items) {
  yield* items;
}
const logOf = (...pieces) =>
  streamOf(pieces.map(([time, text]) => [{ time, data: Buffer.from(text) }]));
const cut = (bytes, size) =>
  streamOf(
    Array.from({ length: Math.ceil(bytes.length / size) }, (_, i) =>
      bytes.subarray(i * size, (i + 1) * size),
    ),
  );
const text = async (log) => String(await collect(textOf(log)));
const pieces = fc.array(
  fc.tuple(fc.nat(), fc.string({ unit: fc.constantFrom("a", "\n", "\0", "é") })),
);

test("a log reads back with its times, wherever its chunks are cut", async () => {
  const property = fc.asyncProperty(
    pieces,
    fc.integer({ min: 1, max: 40 }),
    async (given, size) => {
      const read = decodeLog(cut(await collect(encodeLog(logOf(...given))), size), () => 0);
      expect(await collect(stampedTextOf(read))).toEqual(
        await collect(stampedTextOf(logOf(...given))),
      );
    },
  );
  await fc.assert(property, SEEDED);
});

test("bare output, as the first release stored it, reads unchanged", async () => {
  const property = fc.asyncProperty(
    fc.uint8Array(),
    fc.nat(LOG_HEADER.length - 2),
    async (rest, shared) => {
      const bare = Buffer.concat([LOG_HEADER.subarray(0, shared), rest]);
      expect(await collect(textOf(decodeLog(cut(bare, 3), () => 0)))).toEqual(bare);
    },
  );
  await fc.assert(property, SEEDED);
});

test("a log of a later release is refused", async () => {
  const later = Buffer.concat([LOG_HEADER.subarray(0, -1), Buffer.of(3)]);
  await expect(text(decodeLog(cut(later, 5), () => 0))).rejects.toThrow("Upgrade orchctl");
});

test("a line has the time of its first byte", async () => {
  const stamped = await collect(stampedTextOf(logOf([1, "a\nb"], [2, "c\nd"])));
  expect(String(stamped).replaceAll("1970-01-01T00:00:00.", "")).toBe("001Z a\n001Z bc\n002Z d");
});

test.each([
  [{ since: 2 }, "beta 2\nGamma (3)"],
  [{ until: 2 }, "alpha 1\nbeta 2\n"],
  [{ grep: "ha 1" }, "alpha 1\n"],
  [{ grep: String.raw`\d$` }, "alpha 1\nbeta 2\n"],
  [{ grep: "(?i)^gamma|alpha", since: 2 }, "Gamma (3)"],
  [{ grep: "(a+)+$" }, ""],
])("the filter %o", async (filter, wanted) => {
  const apply = await compileFilter(filter);
  expect(await text(apply(logOf([1, "alph"], [2, "a 1\nbeta 2\n"], [3, "Gamma (3)"])))).toBe(
    wanted,
  );
});

test("a pattern that is not valid is refused, and a tail counts the lines that match", async () => {
  await expect(compileFilter({ grep: "(" })).rejects.toMatchObject({ reason: "BadRequest" });
  const apply = await compileFilter({ grep: "x" });
  expect(await text(tailOf(() => apply(logOf([1, "x1\nx2\nx3\ny\n"])), 2))).toBe("x2\nx3\n");
});

test("logs merge in time order, and one is not opened before its time", async () => {
  const logs = fc.array(fc.array(fc.nat(50)).map((times) => times.toSorted((a, b) => a - b)));
  const property = fc.asyncProperty(logs, async (all) => {
    const seen = [];
    const sources = all.map((times) => ({
      from: times[0] ?? 0,
      open: () => {
        expect(seen.length).toBeGreaterThanOrEqual(
          all.flat().filter((time) => time < (times[0] ?? 0)).length,
        );
        return logOf(...times.map((time) => [time, "line\n"]));
      },
    }));
    for await (const batch of mergeLogs(sources)) seen.push(...batch.map(({ line }) => line.time));
    expect(seen).toEqual(all.flat().toSorted((a, b) => a - b));
  });
  await fc.assert(property, SEEDED);
});
