import { once } from "node:events";
import { request } from "node:https";
import { PassThrough } from "node:stream";
import * as k8s from "@kubernetes/client-node";
import { beforeAll, describe, expect, test } from "vitest";
import { ConfigMaps } from "../../api/objects/config-map.ts";
import { api } from "../support/http.ts";
import { Cluster, configMap, IDLE, task, until, useLab } from "../support/lab.ts";

const lab = useLab();
let cluster;
beforeAll(async () => void (cluster = await Cluster.start(lab.local)));

const MAPS = "/api/v1/namespaces/default/configmaps";
const call = (method, path, body?, type?) =>
  api(cluster, method, path, { body, headers: type ? { "content-type": type } : {} });
const read = async (path) => (await call("GET", path)).json();
const make = async (name, metadata = {}) =>
  (await call("POST", MAPS, configMap(name, { a: "1" }, metadata))).json();
const merge = (path, patch) => call("PATCH", path, patch, "application/merge-patch+json");
const exists = async (path) => (await call("GET", path)).status === 200;
const owning = ({ apiVersion, kind, metadata: { name, uid } }) => ({
  apiVersion,
  kind,
  name,
  uid,
  blockOwnerDeletion: true,
});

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
    await cluster.apply(task("done", { command: "true" }), "--wait");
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
    for await (const { type } of await cluster.client.watch(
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

  test("a watcher that stops reading is dropped, and holds up nobody", async () => {
    const { servers, ca, token } = cluster.access;
    const [stalled] = await once(
      request(`${servers[0]}${MAPS}?watch=1`, {
        ca,
        headers: { authorization: `Bearer ${token}` },
      }).end(),
      "response",
    );
    const brisk = cluster.spawn(["get", "configmaps", "-w", "--show-labels"]);
    await make("churn");
    for (let i = 0; i < 60; i++) {
      await merge(`${MAPS}/churn`, {
        data: { a: String(i).repeat(400_000) },
        metadata: { labels: { round: String(i) } },
      });
    }
    await brisk.printed(/round=59/);
    let received = "";
    for await (const chunk of stalled) received = (received + chunk).slice(-1000);
    expect(received).toMatch(/"type":"ERROR".*"code":410/);
    await call("DELETE", `${MAPS}/churn`);
  });
});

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
    until("it is marked", async () => (await read(path)).metadata.deletionTimestamp);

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

  test("of a manager, once begun in the foreground or done, refuses it new dependents", async () => {
    const [parent, child] = await family("manager");
    const ownerReferences = [{ ...owning(await read(parent)), controller: true }];
    const refusal = async () => (await make("too-late", { ownerReferences })).message;
    await call("DELETE", parent, { propagationPolicy: "Foreground" });
    expect(await refusal()).toContain('ConfigMap "manager", which has been deleted');
    await release(child);
    await expect.poll(() => exists(parent)).toBe(false);
    expect(await refusal()).toContain("which has been deleted");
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
    await cluster.apply([
      { apiVersion: "v1", kind: "Namespace", metadata: { name: "brief" } },
      configMap("held", {}, { namespace: "brief", finalizers: ["example.com/hold"] }),
    ]);
    await call("DELETE", path);
    expect((await call("POST", `${path}/configmaps`, configMap("late", {}))).status).toBe(403);
    await expect
      .poll(async () => (await read(path)).status.conditions?.[0].message)
      .toContain("configmap/held");
    expect((await cluster.json("why", "namespace/brief")).chain[0].message).toContain(
      "configmap/held",
    );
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

describe("a custom kind", () => {
  const crd = (plural, spec, more = {}, version = {}) => ({
    apiVersion: "apiextensions.k8s.io/v1",
    kind: "CustomResourceDefinition",
    metadata: { name: `${plural}.example.com` },
    spec: {
      group: "example.com",
      scope: "Namespaced",
      names: {
        plural,
        kind: plural[0].toUpperCase() + plural.slice(1, -1),
        shortNames: [plural.slice(0, 2)],
      },
      versions: ["v1", "v2"].map((name) => ({
        name,
        served: true,
        storage: name === "v1",
        schema: {
          openAPIV3Schema: {
            type: "object",
            properties: {
              spec,
              status: { type: "object", properties: { count: { type: "integer" } } },
            },
          },
        },
        ...version,
      })),
      ...more,
    },
  });
  const properties = {
    count: { type: "integer", default: 1, minimum: 0 },
    max: { type: "integer", default: 5 },
    port: { "x-kubernetes-int-or-string": true },
    extra: { type: "object", "x-kubernetes-preserve-unknown-fields": true },
    code: { type: "string", pattern: "(?i)^(a+)+$" },
    price: { type: "number", multipleOf: 0.01 },
    range: { type: "string", format: "cidr" },
    every: {
      type: "string",
      format: "duration",
      "x-kubernetes-validations": [{ rule: "self >= duration('1m')", message: "is too short" }],
    },
    inner: { type: "object", "x-kubernetes-embedded-resource": true, properties: {} },
    tags: {
      type: "array",
      items: { "x-kubernetes-int-or-string": true },
      "x-kubernetes-list-type": "set",
    },
    word: {
      type: "string",
      "x-kubernetes-validations": [
        { rule: "self.matches('^(b+)+$')" },
        { rule: "self == oldSelf", message: "cannot be changed" },
      ],
    },
  };
  const rules = [
    { rule: "self.count <= self.max", messageExpression: "'more than ' + string(self.max)" },
    { rule: "self.count.frobnicate()" },
  ];
  const version = {
    subresources: {
      status: {},
      scale: { specReplicasPath: ".spec.count", statusReplicasPath: ".status.count" },
    },
    additionalPrinterColumns: [{ name: "Count", type: "integer", jsonPath: ".spec.count" }],
  };
  const WIDGETS = "/apis/example.com/v1/namespaces/default/widgets";
  const widget = (name, spec) => ({
    apiVersion: "example.com/v1",
    kind: "Widget",
    metadata: { name },
    spec,
  });

  test("is usable within the file that defines it, and warns of a rule that it cannot compile", async () => {
    const { stderr, code } = await cluster.tryApply([
      widget("w", { port: "http", word: "b", extra: { any: [1] } }),
      crd(
        "widgets",
        { type: "object", properties, "x-kubernetes-validations": rules },
        {},
        version,
      ),
    ]);
    expect([code, stderr]).toEqual([
      0,
      expect.stringMatching(
        /warning: the rule `self.count.frobnicate\(\)` on spec in v1 cannot be compiled/,
      ),
    ]);
    expect(await read(`${WIDGETS.replace("v1", "v2")}/w`)).toMatchObject({
      apiVersion: "example.com/v2",
      spec: { count: 1, max: 5, port: "http", extra: { any: [1] } },
    });
  });

  test("has its columns, short name, status and scale", async () => {
    await cluster.ctl("scale", "widget/w", "--replicas", "3");
    await merge(`${WIDGETS}/w/status`, { status: { count: 2 } });
    expect(await cluster.ctl("get", "wi")).toMatch(/^NAME +COUNT\nw +3$/);
    expect(await read(`${WIDGETS}/w/scale`)).toMatchObject({
      spec: { replicas: 3 },
      status: { replicas: 2 },
    });
    expect((await merge(`${WIDGETS}/w`, { spec: { unknown: 1 } })).json().spec).not.toHaveProperty(
      "unknown",
    );
  });

  test("takes values that only look wrong", async () => {
    const spec = { price: 19.99, range: "10.0.0.0/8", every: "1h30m", tags: [1, "1"] };
    expect((await merge(`${WIDGETS}/w`, { spec })).json()).toMatchObject({ spec });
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
    expect((await merge(`${WIDGETS}/w`, { spec })).json().details.causes[0]).toMatchObject({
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
    await cluster.apply(crd("tags", {}, { scope: "Cluster" }, { schema }));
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
    await cluster.apply(crd("slows", list, { scope: "Cluster" }));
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

  test("works with client-node's CustomObjectsApi", async () => {
    const custom = kubeConfig().makeApiClient(k8s.CustomObjectsApi);
    const where = { group: "example.com", version: "v1", namespace: "default", plural: "widgets" };
    await custom.createNamespacedCustomObject({ ...where, body: widget("theirs", {}) });
    await custom.patchNamespacedCustomObject({
      ...where,
      name: "theirs",
      body: [{ op: "replace", path: "/spec/count", value: 4 }],
    });
    expect(
      (await custom.listNamespacedCustomObject(where)).items.map(({ spec }) => spec.count),
    ).toEqual([4, 3]);
  });

  test("takes its objects with it, and what they own", async () => {
    await make("of-widget", { ownerReferences: [owning(await read(`${WIDGETS}/w`))] });
    await cluster.ctl("delete", "crd", "widgets.example.com");
    await expect.poll(() => exists(`${MAPS}/of-widget`)).toBe(false);
    await cluster.apply(crd("widgets", { type: "object" }));
    expect((await read(WIDGETS)).items).toEqual([]);
  });
});

function kubeConfig() {
  const config = new k8s.KubeConfig();
  config.loadFromFile(cluster.kubeconfig);
  return config;
}

describe("client-node", () => {
  test("CoreV1Api, Watch and the informer work unmodified", async () => {
    const config = kubeConfig();
    const core = config.makeApiClient(k8s.CoreV1Api);
    const [watched, informed] = [[], []];
    const informer = k8s.makeInformer(
      config,
      MAPS,
      () => core.listNamespacedConfigMap({ namespace: "default", labelSelector: "by=them" }),
      "by=them",
    );
    for (const verb of ["add", "update", "delete"] as const) {
      informer.on(verb, () => informed.push(verb));
    }
    await informer.start();
    const watch = await new k8s.Watch(config).watch(
      MAPS,
      { labelSelector: "by=them" },
      (type) => watched.push(type),
      () => {},
    );

    const made = await core.createNamespacedConfigMap({
      namespace: "default",
      body: Object.assign(new k8s.V1ConfigMap(), {
        metadata: { name: "theirs", labels: { by: "them" } },
      }),
    });
    await core.replaceNamespacedConfigMap({
      namespace: "default",
      name: "theirs",
      body: Object.assign(made, { data: { a: "b" } }),
    });
    await core.deleteNamespacedConfigMap({ namespace: "default", name: "theirs" });
    await expect
      .poll(() => [watched, informed])
      .toEqual([
        ["ADDED", "MODIFIED", "DELETED"],
        ["add", "update", "delete"],
      ]);
    expect((await core.listNode()).items[0].status.capacity.cpu).toMatch(/^\d+$/);
    watch.abort();
    await informer.stop();
  });

  test("Exec and PortForward reach a task", async () => {
    const port = await lab.local.freePort();
    const echo = `${process.execPath} -e 'require("net").createServer((s) => s.on("error", () => {}).pipe(s)).listen(${port})' & ${IDLE}`;
    await cluster.apply(
      task("echo", {
        command: echo,
        restartPolicy: "Always",
        readinessProbe: { tcpSocket: { port } },
      }),
      "--wait",
    );
    const [input, output] = [new PassThrough(), new PassThrough()];
    const status = await new Promise((resolve, reject) => {
      new k8s.Exec(kubeConfig())
        .exec(
          "default",
          "echo",
          "",
          ["sh", "-c", "read line; echo got $line; exit 3"],
          output,
          null,
          input,
          false,
          resolve,
        )
        .then(() => input.write("it\n"), reject);
    });
    expect([String(output.read()), status]).toEqual([
      "got it\n",
      expect.objectContaining({ status: "Failure", reason: "NonZeroExitCode" }),
    ]);

    const [sent, received] = [new PassThrough(), new PassThrough()];
    await new k8s.PortForward(kubeConfig()).portForward(
      "default",
      "echo",
      [port],
      received,
      null,
      sent,
    );
    sent.write("ping");
    expect(String(await until("it is echoed", () => received.read()))).toBe("ping");
    sent.end();
  });
});

test("metrics are served in Prometheus' format", async () => {
  expect((await call("GET", "/metrics")).text).toMatch(
    /orchctl_api_requests_total\{verb="create",code="201"\} \d+[^]*orchctl_tasks\{phase="Completed"\} 1/,
  );
});
