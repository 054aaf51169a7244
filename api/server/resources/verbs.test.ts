import { describe, expect, test } from "vitest";
import { MAPS, requestsTo } from "../../../test/support/requests.ts";
import { configMap, task, useServer } from "../../../test/support/server.ts";
import { ConfigMaps } from "../../objects/config-map.ts";

const server = useServer();
const { call, read, make, merge, exists } = requestsTo(server);

describe("writes", () => {
  test("are compare-and-swap, and one that changes nothing makes no revision", async () => {
    const first = await make("cas");
    expect((await call("PUT", `${MAPS}/cas`, first)).json().metadata.resourceVersion).toBe(
      first.metadata.resourceVersion,
    );
    expect(
      (await merge(`${MAPS}/cas`, { metadata: { labels: { a: "b" } } })).json().metadata.generation,
    ).toBe(1);
    expect((await call("PUT", `${MAPS}/cas`, first)).json()).toMatchObject({
      kind: "Status",
      code: 409,
      reason: "Conflict",
    });
    expect((await call("POST", MAPS, first)).json().reason).toBe("AlreadyExists");
    expect((await call("DELETE", `${MAPS}/cas`, { preconditions: { uid: "other" } })).status).toBe(
      409,
    );

    await Promise.all(
      Array.from({ length: 50 }, (_, i) => merge(`${MAPS}/cas`, { data: { [`k${i}`]: "v" } })),
    );
    const { data, metadata } = await read(`${MAPS}/cas`);
    expect([Object.keys(data).length, metadata.generation]).toEqual([51, 51]);
  });

  test("honour generateName, dry run and fieldValidation", async () => {
    expect((await make(undefined, { generateName: "gen-" })).metadata.name).toMatch(/^gen-\w+$/);
    const odd = { ...configMap("odd", {}), dato: {} };
    expect((await call("POST", `${MAPS}?fieldValidation=Strict`, odd)).json()).toMatchObject({
      code: 400,
      message: expect.stringContaining('unknown field "dato"'),
    });
    const warned = await call("POST", `${MAPS}?dryRun=All`, odd);
    expect([warned.status, warned.headers.warning, warned.json().dato]).toEqual([
      201,
      expect.stringContaining("dato"),
      undefined,
    ]);
    expect(await exists(`${MAPS}/odd`)).toBe(false);
  });

  test("keep status and spec apart, and allow only legal moves", async () => {
    const path = "/apis/orchctl.dev/v1/namespaces/default/tasks/done";
    await server.admin.add(task("done", { command: "true" }));
    await merge(`${path}/status`, { status: { phase: "Completed" } });
    expect((await merge(path, { status: { phase: "Failed" } })).json().status.phase).toBe(
      "Completed",
    );
    expect((await merge(`${path}/status`, { spec: { command: "x" } })).json().spec.command).toBe(
      "true",
    );
    expect(
      (await merge(`${path}/status`, { status: { phase: "Running" } })).json().message,
    ).toContain("cannot move from Completed to Running");
  });

  test("treat __proto__ and its like as plain data", async () => {
    await make("proto");
    await merge(
      `${MAPS}/proto`,
      '{"data":{"__proto__":"a"},"metadata":{"labels":{"__proto__":"b","constructor":"c"}}}',
    );
    await call(
      "PATCH",
      `${MAPS}/proto`,
      [{ op: "copy", from: "/data/__proto__", path: "/data/toString" }],
      "application/json-patch+json",
    );
    expect((await call("GET", `${MAPS}?labelSelector=__proto__%3Db,!toString`)).text).toContain(
      '"data":{"a":"1","__proto__":"a","toString":"a"}',
    );
    expect((await read(`${MAPS}?labelSelector=constructor`)).items).toHaveLength(1);
  });

  test.each([
    [
      "an object over 1 MiB",
      JSON.stringify(configMap("big", { a: "x".repeat(1_100_000) })),
      "application/json",
      413,
      "1 MiB",
    ],
    ["a huge body", Buffer.alloc(40e6, 32), "application/json", 413, "1 MiB"],
    [
      "deep nesting",
      `${"[".repeat(500_000)}${"]".repeat(500_000)}`,
      "application/json",
      400,
      "100 levels",
    ],
    ["broken JSON", "{", "application/json", 400, "not valid JSON"],
    ["protobuf", "k8s\0", "application/vnd.kubernetes.protobuf", 415, "orchctl create"],
    ["server-side apply", "{}", "application/apply-patch+yaml", 415, "--server-side"],
  ])("refuse %s by name", async (_, body, type, code, message) => {
    expect((await call("POST", MAPS, body, type)).json()).toMatchObject({
      code,
      message: expect.stringContaining(message),
    });
  });
});

describe("reads", () => {
  test("page through one revision", async () => {
    for (const name of ["p1", "p2", "p3"]) await make(name, { labels: { set: "paged" } });
    const first = await read(`${MAPS}?labelSelector=set%3Dpaged&limit=1`);
    await call("DELETE", `${MAPS}/p2`);
    await make("p4", { labels: { set: "paged" } });
    const rest = await read(
      `${MAPS}?labelSelector=set%3Dpaged&continue=${first.metadata.continue}`,
    );
    expect([...first.items, ...rest.items].map(({ metadata }) => metadata.name)).toEqual([
      "p1",
      "p2",
      "p3",
    ]);
  });

  test("a watch sees objects enter and leave its selector, and gets bookmarks", async () => {
    const { metadata } = await make("moving");
    await merge(`${MAPS}/moving`, { metadata: { labels: { in: "yes" } } });
    await merge(`${MAPS}/moving`, { data: { a: "2" } });
    await merge(`${MAPS}/moving`, { metadata: { labels: null } });
    const types = [];
    for await (const { type } of await server.admin.watch(
      ConfigMaps,
      { labelSelector: "in" },
      { resourceVersion: metadata.resourceVersion },
    )) {
      if (types.push(type) === 4) break;
    }
    expect(types).toEqual(["ADDED", "MODIFIED", "DELETED", "BOOKMARK"]);
  });

  test("a watch from the future is told to list again, so that no client goes back", async () => {
    expect(await read(`${MAPS}?watch=1&resourceVersion=999999999`)).toMatchObject({
      type: "ERROR",
      object: { code: 410 },
    });
  });
});
