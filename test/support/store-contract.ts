import { afterEach, beforeEach, expect, test } from "vitest";
import { CompactedError, scan } from "../../api/store/store.ts";

/** What every store has to do. `open` gives an empty one. */
export function storeContract(open) {
  let store;
  beforeEach(async () => void (store = await open()));
  afterEach(() => store.close());

  const put = async (key, value) =>
    store.write({ key, value, revision: (await store.get(key))?.revision ?? 0 });

  async function changesAfter(revision, count, meanwhile = async () => {}) {
    const stop = new AbortController();
    const changes = [];
    const watching = (async () => {
      for await (const batch of store.watch(revision, stop.signal)) {
        if (changes.push(...batch) >= count) stop.abort();
      }
    })();
    await Promise.all([watching, meanwhile()]);
    return changes;
  }

  test("a write needs the revision that its key is at", async () => {
    const first = await store.write({ key: "a", value: "1", revision: 0 });
    expect(await store.write({ key: "a", value: "again", revision: 0 })).toBeUndefined();
    const second = await store.write({ key: "a", value: "2 ✓", revision: first });
    expect(await store.write({ key: "a", value: undefined, revision: first })).toBeUndefined();
    expect(await store.get("a")).toEqual({ key: "a", value: "2 ✓", revision: second });

    const third = await store.write({ key: "a", value: undefined, revision: second });
    expect([await store.get("a"), await store.head()]).toEqual([undefined, third]);
    expect(await store.write({ key: "a", value: "", revision: 0 })).toBeGreaterThan(third);
  });

  test("of many writers at one revision, exactly one wins", async () => {
    const revision = await put("a", "0");
    const results = await Promise.all(
      Array.from({ length: 20 }, (_, i) => store.write({ key: "a", value: String(i), revision })),
    );
    expect(results.filter(Boolean)).toHaveLength(1);
    expect((await store.get("a")).value).toBe(String(results.findIndex(Boolean)));
  });

  test("a write whose fence has moved does nothing", async () => {
    const fences = [{ key: "lease", revision: await put("lease", "mine") }];
    expect(await store.write({ key: "a", value: "1", revision: 0, fences })).toBeDefined();
    await put("lease", "theirs");
    expect(await store.write({ key: "b", value: "1", revision: 0, fences })).toBeUndefined();
    expect(await store.get("b")).toBeUndefined();
  });

  test("pages show one revision, whatever is written between them", async () => {
    for (const key of ["p/c", "p/a", "p/é", "p/b", "p0", "o/z"]) await put(key, "old");
    const first = await store.list("p/", { limit: 2 });
    await put("p/c", undefined);
    await put("p/é", "new");
    await put("p/d", "new");
    const second = await store.list("p/", { limit: 2, after: "p/b", revision: first.revision });
    expect([first.more, second.more]).toEqual([true, false]);
    expect(
      [...first.entries, ...second.entries].map(({ key, value }) => `${key}=${value}`),
    ).toEqual(["p/a=old", "p/b=old", "p/c=old", "p/é=old"]);
  });

  test("a scan reads more than fits in one reply", async () => {
    await Promise.all(
      Array.from({ length: 120 }, (_, i) => put(`big/${i}`, "x".repeat(i < 6 ? 2 ** 20 : 1))),
    );
    const keys = new Set();
    await scan(store, "big/", ({ key }) => keys.add(key));
    expect(keys.size).toBe(120);
  });

  test("a watch gives the past and then the present, and resumes from any change", async () => {
    const start = await put("before", "x");
    await put("a", "1");
    await put("a", undefined);
    const changes = await changesAfter(start, 3, () => put("b", "2"));
    expect(changes.map(({ key, value }) => [key, value])).toEqual([
      ["a", "1"],
      ["a", undefined],
      ["b", "2"],
    ]);
    expect(await changesAfter(changes[0].revision, 2)).toEqual(changes.slice(1));
  });

  test("a watch never skips a deletion that was the last thing compacted", async () => {
    const seen = await put("a", "1");
    await store.compact(await put("a", undefined));
    await put("b", "1");
    await expect(changesAfter(seen, 1)).rejects.toThrow(CompactedError);
  });

  test("compaction drops history and keeps values", async () => {
    const early = await put("a", "1");
    await put("gone", "1");
    await put("gone", undefined);
    const late = await put("a", "2");
    await store.compact(late);
    await store.compact(late);
    await expect(changesAfter(early, 1)).rejects.toThrow(CompactedError);
    await expect(store.list("", { limit: 9, revision: early })).rejects.toThrow(CompactedError);
    expect((await store.list("", { limit: 9 })).entries).toEqual([
      { key: "a", value: "2", revision: late },
    ]);
    expect(await changesAfter(late, 1, () => put("a", "3"))).toMatchObject([{ value: "3" }]);
  });
}
