import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, readdirSync } from "node:fs";
import { tmpdir } from "node:os";
import * as fc from "fast-check";
import { afterAll, expect, test } from "vitest";
import { bytesOf, collect } from "../../../../system/bytes.ts";
import { removeTree, sizeOfTree } from "../../../../system/trees.ts";
import { DIGEST, oddTree, scriptOf } from "../../../../test/support/odd-trees.ts";
import { holds } from "../../../../test/support/property.ts";
import { packTree } from "./pack.ts";
import { unpackArtifact, UnsafeArchive } from "./unpack.ts";

const folder = mkdtempSync(`${tmpdir()}/orchctl-`);
afterAll(() => removeTree(folder));
const { signal } = new AbortController();
const sh = (script, cwd, input?) =>
  execFileSync("sh", ["-ec", script], { cwd, input, maxBuffer: 2 ** 28 });

function treeOf(script) {
  const parent = mkdtempSync(`${folder}/case-`);
  mkdirSync(`${parent}/t`);
  sh(script, `${parent}/t`);
  return parent;
}

test("odd trees come back whole, from our archives and the system's, and can be removed", () =>
  fc.assert(
    fc.asyncProperty(oddTree, async (tree) => {
      const parent = treeOf(scriptOf(tree));
      const ours = await collect(packTree(`${parent}/t`, "t", signal));
      sh("mkdir by-tar; tar -x -C by-tar", parent, ours);
      const copies = [
        `${parent}/by-tar/t`,
        await unpackArtifact(bytesOf(ours), `${parent}/ours`),
        await unpackArtifact(bytesOf(sh("tar --format=pax -c t", parent)), `${parent}/pax`),
      ];
      for (const copy of copies) {
        expect(String(sh(DIGEST, copy))).toBe(String(sh(DIGEST, `${parent}/t`)));
      }
      await removeTree(parent);
      expect(readdirSync(folder)).not.toContain(parent.split("/").at(-1));
    }),
    { seed: 1, numRuns: 20 },
  ));

test("files that vanish while they are packed are left out", async () => {
  const parent = treeOf("mkdir z; for i in $(seq 20); do echo x >$i; echo x >z/$i; done");
  async function* interrupted() {
    let chunks = 0;
    for await (const chunk of packTree(`${parent}/t`, "t", signal)) {
      if (++chunks === 4) sh("rm -r t/*", parent);
      yield chunk;
    }
  }
  expect(readdirSync(await unpackArtifact(interrupted(), `${parent}/copy`))).toEqual(["1"]);
});

test("a tree deeper than a path can say fails by name, and can still be measured and removed", async () => {
  const long = "d".repeat(200);
  const parent = treeOf(
    `mkdir in; for i in $(seq 30); do mkdir out; mv in out/${long}; mv out in; done`,
  );
  await expect(collect(packTree(`${parent}/t`, "t", signal))).rejects.toMatchObject({
    reason: "ArtifactUnreadable",
  });
  expect(await sizeOfTree(parent)).toBeGreaterThanOrEqual(0);
  await removeTree(parent);
  expect(existsSync(parent)).toBe(false);
});

test("a damaged archive is unpacked or refused, and nothing else", async () => {
  const parent = treeOf(`mkdir d; echo x >d/${"é".repeat(90)}; ln -s d l; echo y >f; ln f h`);
  const archive = sh("tar --format=pax -b1 -c t", parent);
  await holds(
    fc.asyncProperty(
      fc.array(fc.tuple(fc.nat(archive.length - 1), fc.nat(255)), { maxLength: 3 }),
      fc.nat(2 * archive.length),
      async (changes, length) => {
        const damaged = Buffer.from(archive);
        for (const [at, byte] of changes) damaged[at] = byte;
        const outcome = await unpackArtifact(
          bytesOf(damaged.subarray(0, length)),
          `${parent}/out`,
        ).catch((error) => error);
        expect(typeof outcome === "string" || outcome instanceof UnsafeArchive).toBe(true);
        expect(readdirSync(parent).toSorted()).toEqual(["out", "t"]);
      },
    ),
  );
});
