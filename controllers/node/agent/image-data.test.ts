import { mkdirSync, mkdtempSync, readdirSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { removeTree } from "../../../system/trees.ts";
import { Folders } from "../runtime/folders.ts";
import { expireImageData } from "./image-data.ts";

test("an image's data is kept while its task is here, and for a day after", async () => {
  const root = mkdtempSync(join(tmpdir(), "image-data-"));
  onTestFinished(() => removeTree(root));
  const folders = new Folders(root);
  for (const uid of ["a", "b"]) mkdirSync(folders.imageDataOf(uid), { recursive: true });
  const leftAfter = async (hours, ...present) => {
    await expireImageData(
      {
        folders,
        erase: removeTree,
        clock: { date: () => Date.now() + hours * 3_600_000 },
      },
      (uid) => present.includes(uid),
    );
    return readdirSync(folders.imageData);
  };
  expect(await leftAfter(24, "a")).toEqual(["a", "b"]);
  expect(await leftAfter(100, "a")).toEqual(["a"]);
  expect(await leftAfter(124)).toEqual(["a"]);
  expect(await leftAfter(126)).toEqual([]);
});
