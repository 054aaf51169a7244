import { mkdtempSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { bytesOf } from "../../../system/bytes.ts";
import { removeTree } from "../../../system/trees.ts";
import { FileBlobs } from "./file-blobs.ts";
import { Results } from "./results.ts";

const [pipeline, maker, taker] = ["pipeline", "maker", "taker"].map((uid) => ({
  metadata: { uid },
}));

async function withResult() {
  const root = mkdtempSync(join(tmpdir(), "results-"));
  onTestFinished(() => removeTree(root));
  const blobs = new FileBlobs(root);
  const saved = await blobs.put(
    { ownerUid: "maker", shelf: "artifacts", name: "out" },
    bytesOf("x".repeat(1000)),
  );
  const result = { run: "ci-1", artifacts: [{ name: "out", ...saved }] };
  // A use counts as later than any write.
  const results = new Results(blobs, { date: () => Date.now() + 60_000 });
  return { blobs, results, result };
}

test.each([
  { bytes: 2500, count: 10 },
  { bytes: 1e6, count: 2 },
])("past %j, the result that has gone unused for longest makes way", async (limits) => {
  const { blobs, results, result } = await withResult();
  for (const key of ["a", "b"]) await results.keep(pipeline, key, maker, result, limits);
  for (const name of ["b", "b.out"]) {
    await blobs.touch({ ownerUid: "pipeline", shelf: "results", name }, Date.now() - 60_000);
  }
  await results.take(pipeline, "a", taker);
  await results.keep(pipeline, "c", maker, result, limits);
  const kept = await blobs.list({ ownerUid: "pipeline", shelf: "results" });
  expect(kept.map(({ name }) => name).toSorted()).toEqual(["a", "a.out", "c", "c.out"]);
});

test("a result whose artifact is damaged is not reused", async () => {
  const { blobs, results, result } = await withResult();
  await results.keep(pipeline, "a", maker, result);
  expect(await results.take(pipeline, "a", taker)).toEqual(result);
  await blobs.put({ ownerUid: "pipeline", shelf: "results", name: "a.out" }, bytesOf("other"));
  expect(await results.take(pipeline, "a", taker)).toBeUndefined();
});
