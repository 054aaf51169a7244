import { beforeAll, describe, expect, test } from "vitest";
import { runGarbageCollector } from "../../../controllers/cluster/gc/gc.ts";
import { MAPS, owning, requestsTo } from "../../../test/support/requests.ts";
import { startServer, useServer } from "../../../test/support/server.ts";
import { crd, widget, WIDGET_KIND, WIDGETS } from "../../../test/support/widgets.ts";
import { CustomResourceDefinitions } from "../../objects/crd.ts";

describe("a custom kind", () => {
  const server = useServer();
  const { call, read, merge } = requestsTo(server);
  beforeAll(() => server.admin.add(WIDGET_KIND));

  /** Returns the path of a new Widget. */
  async function addWidget(spec = {}) {
    const { metadata } = await server.admin.post(WIDGETS, {
      metadata: { generateName: "w-" },
      spec: { word: "b", ...spec },
    });
    return `${WIDGETS}/${metadata.name}`;
  }

  test("is served in each version, with its defaults and the fields that it preserves", async () => {
    const path = await addWidget({ port: "http", extra: { any: [1] } });
    expect(await read(path.replace("v1", "v2"))).toMatchObject({
      apiVersion: "example.com/v2",
      spec: { count: 1, max: 5, port: "http", extra: { any: [1] } },
    });
  });

  test("drops a field that its schema does not have", async () => {
    const { spec } = (await merge(await addWidget(), { spec: { unknown: 1 } })).json();
    expect(spec).toEqual({ word: "b", count: 1, max: 5 });
  });

  test("has its status and scale", async () => {
    const path = await addWidget({ count: 3 });
    await merge(`${path}/status`, { status: { count: 2 } });
    expect(await read(`${path}/scale`)).toMatchObject({
      spec: { replicas: 3 },
      status: { replicas: 2 },
    });
  });

  test("takes values that only look wrong", async () => {
    const spec = { price: 19.99, range: "10.0.0.0/8", every: "1h30m", tags: [1, "1"] };
    expect((await merge(await addWidget(), { spec })).json()).toMatchObject({ spec });
  });

  test.each([
    [{ price: 0.015 }, "spec.price", "multiple of"],
    [{ range: "10.0.0.0/33" }, "spec.range", "cidr"],
    [{ every: "30s" }, "spec.every", "is too short"],
    [{ inner: { apiVersion: "v1" } }, "spec.inner.kind", "is required"],
    [{ tags: ["a", "a"] }, "spec.tags[1]", "is used twice"],
    [{ count: "3" }, "spec.count", "must be a whole number"],
    [{ port: true }, "spec.port", "must be a whole number or a string"],
    [{ count: 6 }, "spec", "more than 5"],
    [{ word: "bb" }, "spec.word", "cannot be changed"],
    [{ code: `${"a".repeat(5000)}!` }, "spec.code", "must match pattern"],
    [{ word: `${"b".repeat(5000)}!` }, "spec.word", "failed the rule"],
  ])("refuses bad value %# with its path", async (spec, field, message) => {
    expect((await merge(await addWidget(), { spec })).json().details.causes[0]).toMatchObject({
      field,
      message: expect.stringContaining(message),
    });
  });

  const wide = (count, field) => ({
    type: "object",
    properties: Object.fromEntries(Array.from({ length: count }, (_, i) => [`f${i}`, field])),
  });
  test.each([
    ["a keyword that would become code", { type: "object", $async: true }, "$async: unknown field"],
    ["a hook's name", { type: "object", check: 1 }, "check: unknown field"],
    ["no type", { type: "object", properties: { a: {} } }, "is required in a structural schema"],
    [
      "a default of the wrong type",
      { type: "integer", default: "x" },
      "default: must be a whole number",
    ],
    ["too many fields", wide(150, wide(100, { type: "string" })), "limit of 10,000 fields"],
  ])("is refused if its schema has %s", async (_, schema, message) => {
    expect(
      (
        await call(
          "POST",
          "/apis/apiextensions.k8s.io/v1/customresourcedefinitions",
          crd("bads", schema),
        )
      ).json().message,
    ).toContain(message);
  });

  test("may narrow the names of its objects", async () => {
    const metadata = { type: "object", properties: { name: { type: "string", maxLength: 3 } } };
    const schema = { openAPIV3Schema: { type: "object", properties: { metadata } } };
    await server.admin.add(crd("tags", {}, { scope: "Cluster" }, { schema }));
    const create = async (name) =>
      (await call("POST", "/apis/example.com/v1/tags", { metadata: { name } })).status;
    expect([await create("abc"), await create("abcd")]).toEqual([201, 422]);
  });

  test("stops a rule that would run for too long", async () => {
    const list = {
      type: "array",
      items: { type: "integer" },
      "x-kubernetes-validations": [
        { rule: "self.all(a, self.all(b, self.all(c, a + b + c >= 0)))" },
      ],
    };
    await server.admin.add(crd("slows", list, { scope: "Cluster" }));
    const refusal = await call("POST", "/apis/example.com/v1/slows", {
      metadata: { name: "s" },
      spec: Array.from({ length: 5000 }, (_, i) => i),
    });
    expect(refusal.json().message).toContain("ran past the limit");
    expect(
      (await call("POST", "/apis/example.com/v1/slows", { metadata: { name: "s" }, spec: [1] }))
        .status,
    ).toBe(201);
  });
});

test("a custom kind that is deleted takes its objects with it, and what they own", async () => {
  const server = await startServer();
  const { admin } = server;
  const { read, make, exists } = requestsTo(server);
  server.runLoop(runGarbageCollector);
  const { metadata } = await admin.add(WIDGET_KIND);
  const owner = await admin.post(WIDGETS, widget("w", {}));
  await make("of-widget", { ownerReferences: [owning(owner)] });
  expect(await exists(`${MAPS}/of-widget`)).toBe(true);

  await admin.delete(CustomResourceDefinitions, metadata);
  await expect.poll(() => admin.find(CustomResourceDefinitions, metadata)).toBeUndefined();
  await expect.poll(() => exists(`${MAPS}/of-widget`)).toBe(false);
  await admin.add(crd("widgets", { type: "object" }));
  expect((await read(WIDGETS)).items).toEqual([]);
});
