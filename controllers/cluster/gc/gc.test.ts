import { beforeAll, describe, expect, test } from "vitest";
import { MAPS, owning, requestsTo } from "../../../test/support/requests.ts";
import { configMap, useServer } from "../../../test/support/server.ts";
import { runGarbageCollector } from "./gc.ts";

const server = useServer();
const { call, read, make, merge, exists } = requestsTo(server);
beforeAll(() => server.runLoop(runGarbageCollector));

describe("deletion", () => {
  async function family(name) {
    const parent = await make(name);
    await make(`${name}-child`, {
      ownerReferences: [owning(parent)],
      finalizers: ["example.com/hold"],
    });
    return [`${MAPS}/${name}`, `${MAPS}/${name}-child`];
  }
  const release = (path) => merge(path, { metadata: { finalizers: null } });
  const marked = (path) =>
    expect.poll(async () => (await read(path)).metadata).toHaveProperty("deletionTimestamp");

  test("in the background takes the owner first, and in the foreground last", async () => {
    for (const [propagationPolicy, ownerLingers] of [
      ["Background", false],
      ["Foreground", true],
    ] as const) {
      const [parent, child] = await family(propagationPolicy.toLowerCase());
      await call("DELETE", parent, { propagationPolicy });
      await marked(child);
      expect(await exists(parent)).toBe(ownerLingers);
      await release(child);
      await expect.poll(() => Promise.all([exists(parent), exists(child)])).toEqual([false, false]);
    }
  });

  test("as an orphan, or with another owner left, spares the dependent", async () => {
    const [parent, child] = await family("orphan");
    await call("DELETE", `${parent}?propagationPolicy=Orphan`);
    await expect.poll(() => exists(parent)).toBe(false);
    expect((await read(child)).metadata).not.toHaveProperty("ownerReferences");

    const [one, two] = [await make("one"), await make("two")];
    await make("shared", { ownerReferences: [owning(one), owning(two)] });
    await call("DELETE", `${MAPS}/one`);
    await expect
      .poll(async () => (await read(`${MAPS}/shared`)).metadata.ownerReferences)
      .toEqual([owning(two)]);
  });

  test("of a namespace takes its objects, takes no new ones, and says what it waits for", async () => {
    const path = "/api/v1/namespaces/brief";
    await server.addNamespace("brief");
    await server.admin.add(configMap("held", {}, { finalizers: ["example.com/hold"] }), "brief");
    await call("DELETE", path);
    expect((await call("POST", `${path}/configmaps`, configMap("late", {}))).status).toBe(403);
    await expect
      .poll(async () => (await read(path)).status.conditions?.[0].message)
      .toContain("configmap/held");
    await release(`${path}/configmaps/held`);
    await expect.poll(() => exists(path)).toBe(false);
    expect((await call("DELETE", "/api/v1/namespaces/default")).status).toBe(403);
  });

  test("takes an Event an hour after it last happened", async () => {
    const events = "/api/v1/namespaces/default/events";
    const event = (name, ageMs) =>
      call("POST", events, {
        metadata: { name },
        involvedObject: {},
        lastTimestamp: new Date(Date.now() - ageMs).toISOString(),
      });
    await event("recent", 0);
    await event("stale", 3_599_500);
    await expect.poll(() => exists(`${events}/stale`)).toBe(false);
    expect(await exists(`${events}/recent`)).toBe(true);
  });
});
