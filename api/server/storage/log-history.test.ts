import { randomUUID } from "node:crypto";
import { expect, test } from "vitest";
import { systemClock } from "../../../system/clock.ts";
import { bytesOf, collect } from "../../../system/bytes.ts";
import { useLab } from "../../../test/support/lab.ts";
import { FileBlobs } from "./file-blobs.ts";
import { LogHistory } from "./log-history.ts";

const lab = useLab();
const DAY = 86_400_000;

function historyOf(maxBytes) {
  const namespace = { metadata: { name: "default", uid: randomUUID() } };
  const blobs = new FileBlobs(`${lab.folder}/blobs`);
  const cache: any = { listeners: new Set(), list: () => [namespace], get: () => namespace };
  const history = new LogHistory({ blobs, cache, clock: systemClock }, maxBytes);
  return {
    history,
    async keep(name, daysAgo) {
      const task: any = { metadata: { name, namespace: "default", uid: name } };
      await history.keep(
        { task, attempt: 1, container: undefined, from: 0 },
        bytesOf(name.repeat(10_000)),
      );
      const id = {
        ownerUid: namespace.metadata.uid,
        shelf: "history",
        name: `${name}.1.`,
      } as const;
      await blobs.touch(id, Date.now() - daysAgo * DAY);
    },
    stored: async () =>
      (await blobs.list({ ownerUid: namespace.metadata.uid, shelf: "history" })).map(
        ({ name }) => name[0],
      ),
  };
}

test("a log is kept for seven days", async () => {
  const { history, keep, stored } = historyOf(2 ** 30);
  await keep("a", 7.1);
  await keep("b", 6.9);
  const [found, ...others] = await history.find("default", 0, () => true);
  expect([String(await collect(found.read())), others]).toEqual(["b".repeat(10_000), []]);
  await history.trim();
  expect(await stored()).toEqual(["b"]);
});

test("the oldest make way as soon as the size is passed", async () => {
  const { keep, stored } = historyOf(35_000);
  for (const [i, name] of ["a", "b", "c", "d", "e"].entries()) await keep(name, 5 - i);
  expect(await stored()).toEqual(["c", "d", "e"]);
});
