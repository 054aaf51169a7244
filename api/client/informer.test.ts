import { expect, test } from "vitest";
import { ConfigMaps } from "../objects/config-map.ts";
import { ApiError } from "../wire/status.ts";
import { Informer } from "./informer.ts";

const object = (name, resourceVersion, uid = name) => ({
  metadata: { name, uid, resourceVersion },
});
const listAt = (resourceVersion, ...items) => ({ items, metadata: { resourceVersion } });
const label = (each) => each && `${each.metadata.uid}@${each.metadata.resourceVersion}`;

/** Runs an informer against scripted answers until it asks for one watch more than there are. */
async function play({ lists, watches }) {
  const stop = new AbortController();
  const seen = { changes: [], watchedFrom: [] };
  async function* stream(script) {
    for (const step of script) {
      if (step instanceof Error) throw step;
      yield step;
    }
  }
  const client = {
    list: async () => lists.shift(),
    async watch(_kind, _selection, { resourceVersion }) {
      seen.watchedFrom.push(resourceVersion);
      if (watches.length === 0) stop.abort();
      return stream(watches.shift() ?? []);
    },
  };
  const informer = new Informer(client, ConfigMaps, { onError: () => {} });
  informer.onChange((after, before) => seen.changes.push([label(before), label(after)]));
  await informer.run(stop.signal);
  return seen;
}

test("a broken watch resumes after the last event or bookmark, without listing again", async () => {
  const lost = new ApiError("ServiceUnavailable", "lost");
  const { changes, watchedFrom } = await play({
    lists: [listAt("1", object("a", "1"))],
    watches: [
      [{ type: "MODIFIED", object: object("a", "2") }, lost],
      [{ type: "BOOKMARK", object: { metadata: { resourceVersion: "9" } } }, lost],
    ],
  });
  expect(watchedFrom).toEqual(["1", "2", "9"]);
  expect(changes).toEqual([
    [undefined, "a@1"],
    ["a@1", "a@2"],
  ]);
});

test("after an expired watch it reports only the differences, and a namesake as another object", async () => {
  const before = ["kept", "changed", "gone", "remade"].map((name) => object(name, "1"));
  const { changes } = await play({
    lists: [
      listAt("1", ...before),
      listAt("9", before[0], object("changed", "5"), object("remade", "7", "namesake")),
    ],
    watches: [[new ApiError("Expired", "too old")]],
  });
  expect(changes.slice(before.length)).toEqual([
    ["gone@1", undefined],
    ["remade@1", undefined],
    ["changed@1", "changed@5"],
    [undefined, "namesake@7"],
  ]);
});

test("a watch that keeps breaking warns once of each cause", async () => {
  const stop = new AbortController();
  const causes = ["down", "down", "down", "revoked", "revoked"];
  const warned = [];
  const client = {
    async list() {
      if (causes.length === 0) stop.abort();
      throw new ApiError("ServiceUnavailable", causes.shift());
    },
  };
  const log = { debug: () => {}, warn: ({ error }) => warned.push(error) };
  await new Informer(client, ConfigMaps, { log }).run(stop.signal);
  expect(warned).toEqual(["down", "revoked"]);
});
