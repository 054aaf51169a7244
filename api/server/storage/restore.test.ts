import { mkdtempSync, readdirSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { gunzipSync, gzipSync } from "node:zlib";
import * as fc from "fast-check";
import { afterAll, expect, test } from "vitest";
import { MemoryStore } from "../../../hack/sim/memory-store.ts";
import { bytesOf, collect } from "../../../system/bytes.ts";
import { systemClock } from "../../../system/clock.ts";
import { messageOf } from "../../../system/errors.ts";
import { removeTree } from "../../../system/trees.ts";
import { soupOf } from "../../../test/support/property.ts";
import { backUp } from "./backup.ts";
import { FileBlobs } from "./file-blobs.ts";
import { openCluster } from "./cluster-record.ts";
import { restore } from "./restore.ts";

const folder = mkdtempSync(`${tmpdir()}/orchctl-`);
afterAll(() => removeTree(folder));

async function linesOfBackup() {
  const store = new MemoryStore();
  const cluster = await openCluster(store, {
    dataDir: `${folder}/source`,
    ranges: {},
    mark: undefined,
    makeAuthority: async () => undefined,
  });
  await store.write({ key: "objects/configmaps/default/a", value: "{}", revision: 0 });
  const blobs = new FileBlobs(`${folder}/source/blobs`);
  await blobs.put({ ownerUid: crypto.randomUUID(), shelf: "logs", name: "1" }, bytesOf("a log"));
  return String(gunzipSync(await collect(await backUp({ store, blobs, ...cluster })))).split(
    /(?<=\n)/,
  );
}

test("a backup with lines damaged, lost or moved is restored, or refused before any write", async () => {
  const original = await linesOfBackup();
  const line = fc.nat(original.length - 1);
  const damage = fc.oneof(
    fc.tuple(line, line).map(
      ([to, from]) =>
        (all) =>
          all.with(to, original[from]),
    ),
    line.map((at) => (all) => all.with(at, "")),
    fc
      .tuple(
        line,
        fc.nat(300),
        fc.nat(12),
        soupOf('"', "null", "../", "{", "}", ",", "1", "\n").map((text) => text.slice(0, 5)),
      )
      .map(
        ([at, start, length, text]) =>
          (all) =>
            all.with(at, all[at].slice(0, start) + text + all[at].slice(start + length)),
      ),
  );
  const outcomes = new Set();
  await fc.assert(
    fc.asyncProperty(fc.array(damage, { maxLength: 2 }), async (damages) => {
      const parent = mkdtempSync(`${folder}/case-`);
      writeFileSync(
        `${parent}/backup`,
        gzipSync(damages.reduce((all, each) => each(all), original).join("")),
      );
      const target = {
        store: new MemoryStore(),
        blobs: { folder: `${parent}/data/blobs` },
        dataDir: `${parent}/data`,
        clock: systemClock,
      };
      const refusal = await restore(`${parent}/backup`, target).then(() => undefined, messageOf);
      outcomes.add(refusal === undefined);
      expect(refusal ?? "not a whole orchctl backup").toMatch(
        /not a whole orchctl backup|format version/,
      );
      expect(readdirSync(parent).toSorted()).toEqual(
        refusal === undefined ? ["backup", "data"] : ["backup"],
      );
      expect(target.store.log.length > 0).toBe(refusal === undefined);
    }),
    { seed: 1, numRuns: 200 },
  );
  expect(outcomes.size).toBe(2);
});
