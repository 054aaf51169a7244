import { existsSync, mkdtempSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { removeTree } from "../../../system/trees.ts";
import { Caches } from "./caches.ts";

test("trimming takes the copies that have gone unused for longest, and none that is in use", async () => {
  const root = mkdtempSync(join(tmpdir(), "caches-"));
  onTestFinished(() => removeTree(root));
  let now = Date.now();
  const caches = new Caches(root, { date: () => now++ });
  const ref = { key: "k", attempt: 1, task: { metadata: { namespace: "default" } } };
  const names = ["busy", "old", "new"];
  for (const name of names) {
    writeFileSync(join(await caches.take(ref, name), "data"), Buffer.alloc(2 ** 20, 1));
    if (name !== "busy") await caches.giveBack(ref, name);
  }
  await caches.trim(removeTree, new AbortController().signal, 1.5 * 2 ** 20);
  const kept = await Promise.all(
    names.map(async (name) => existsSync(join(await caches.take(ref, name), "data"))),
  );
  expect(kept).toEqual([true, false, true]);
});
