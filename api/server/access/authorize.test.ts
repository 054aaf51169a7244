import { beforeAll, describe, expect, test } from "vitest";
import { api } from "../../../test/support/http.ts";
import {
  configMap,
  outcomeOf,
  secret,
  startServer,
  task,
  useServer,
  volume,
} from "../../../test/support/server.ts";
import { AddressMaps } from "../../objects/address-map.ts";
import { Events } from "../../objects/event.ts";
import { Ingresses } from "../../objects/ingress.ts";
import { ownedBy } from "../../objects/meta.ts";
import { Namespaces } from "../../objects/namespace.ts";
import { Nodes } from "../../objects/node.ts";
import { ClusterRoles } from "../../objects/rbac.ts";
import { Runs } from "../../objects/run.ts";
import { Tasks } from "../../objects/task.ts";
import { Volumes } from "../../objects/volume.ts";
import { Label } from "../../objects/well-known.ts";

const PREFIXES = {
  core: "/api/v1/namespaces/default",
  ours: "/apis/orchctl.dev/v1/namespaces/default",
  "other-core": "/api/v1/namespaces/other",
  "other-ours": "/apis/orchctl.dev/v1/namespaces/other",
};
const box = { image: "busybox" };

/** The status that `METHOD PATH` gets. Bodies are empty, so a request that is let in changes little. */
async function statusOf(server, { token }, request) {
  const [method, path] = request.split(" ");
  const type = method === "PATCH" ? "application/merge-patch+json" : "application/json";
  const { status } = await api(
    server,
    method,
    path.replace(/^[-\w]+/, (prefix) => PREFIXES[prefix]),
    { token, body: method === "GET" ? undefined : {}, headers: { "content-type": type } },
  );
  return status;
}

/** A handler may still find the request wanting, or nothing to answer it with. */
const LET_IN = [200, 201, 400, 404, 409, 422];

describe("node a", () => {
  const server = useServer();
  let node;

  beforeAll(async () => {
    const { admin } = server;
    await server.addNamespace("other");
    node = await server.asNode("a");
    await server.asNode("b");
    await server.asRun("ci");
    const run = await admin.get(Runs, { namespace: "default", name: "ci-1" });
    for (const name of ["a", "b"]) {
      await admin.add(secret(`of-${name}`, { k: "v" }));
      await admin.add(secret(`of-${name}`, { k: "v" }), "other");
      await admin.add(configMap(`of-${name}`, { k: "v" }));
      await server.addBoundTask(
        task(
          `on-${name}`,
          {
            ...box,
            env: { S: `\${{ secrets.of-${name}.k }}`, C: `\${{ config.of-${name}.k }}` },
            imagePullSecrets: [{ name: `login-${name}` }],
            fetch: [{ from: `feeds-${name}`, name: "out" }],
          },
          { labels: { [Label.run]: "ci-1" }, ownerReferences: [ownedBy(run)] },
        ),
        name,
      );
      await admin.updateStatus(Volumes, await admin.add(volume(`on-${name}`, {})), {
        nodeName: name,
      });
      await admin.create(Events, {
        metadata: { namespace: "default", name: `by-${name}` },
        involvedObject: {},
        source: { host: name },
      });
    }
    const moved = await server.addBoundTask(task("moved", box), "b");
    const ended = { attempt: 1, nodeName: "a", reason: "NodeLost" };
    await admin.updateStatus(Tasks, moved, {
      ...moved.status,
      history: [{ ...ended, finishedAt: moved.metadata.creationTimestamp }],
    });
    await admin.create(Ingresses, {
      metadata: { namespace: "other", name: "site" },
      spec: {
        defaultBackend: { service: { name: "s", port: { number: 80 } } },
        tls: [{ secretName: "certificate" }],
      },
    });
  });

  test.each([
    ["find its way", "GET /apis"],
    ["list nodes", "GET /api/v1/nodes"],
    ["list services", "GET /api/v1/services"],
    ["list endpoints", "GET /api/v1/endpoints"],
    ["list ingresses", "GET /apis/networking.k8s.io/v1/ingresses"],
    ["report on itself", "PATCH /api/v1/nodes/a/status"],
    ["renew its credential", "POST /api/v1/nodes/a/token"],
    ["list its tasks", "GET /apis/orchctl.dev/v1/tasks?fieldSelector=status.nodeName=a"],
    ["read its task", "GET ours/tasks/on-a"],
    ["report on its task", "PATCH ours/tasks/on-a/status"],
    ["read its task's inputs", "GET ours/tasks/on-a/inputs"],
    ["save its task's log", "PUT ours/tasks/on-a/log?attempt=1"],
    ["save the log of a task that once ran on it", "PUT ours/tasks/moved/log?attempt=1"],
    ["save its task's artifact", "PUT ours/tasks/on-a/artifacts/out"],
    ["read an artifact that its task fetches", "GET ours/tasks/ci-1.feeds-a/artifacts/out"],
    ["read a Secret that its task names", "GET core/secrets/of-a"],
    ["read its task's pull Secret", "GET core/secrets/login-a"],
    ["read a ConfigMap that its task names", "GET core/configmaps/of-a"],
    ["read an Ingress's certificate", "GET other-core/secrets/certificate"],
    ["list that one", "GET other-core/secrets?fieldSelector=metadata.name=certificate"],
    ["list its Volumes", "GET /apis/orchctl.dev/v1/volumes?fieldSelector=status.nodeName=a"],
    ["report on its Volume", "PATCH ours/volumes/on-a/status"],
    ["record an Event", "POST core/events"],
    ["read its own Event", "GET core/events/by-a"],
    ["count up its own Event", "PUT core/events/by-a"],
  ])("may %s", async (_, request) => {
    expect(await statusOf(server, node, request)).toBeOneOf(LET_IN);
  });

  test.each([
    ["change its own spec", "PATCH /api/v1/nodes/a"],
    ["delete a node", "DELETE /api/v1/nodes/b"],
    ["report on another node", "PATCH /api/v1/nodes/b/status"],
    ["get another node's credential", "POST /api/v1/nodes/b/token"],
    ["open another node's tunnel", "GET /api/v1/nodes/b/tunnel"],
    ["call another node", "GET /api/v1/nodes/b/proxy/tasks"],
    ["change a Service", "PATCH core/services/s"],
    ["list all tasks", "GET ours/tasks"],
    ["list another's tasks", "GET ours/tasks?fieldSelector=status.nodeName=b"],
    ["list the tasks that are not its own", "GET ours/tasks?fieldSelector=status.nodeName!=a"],
    ["read another's task", "GET ours/tasks/on-b"],
    ["read a task that has moved away", "GET ours/tasks/moved"],
    ["make a task", "POST ours/tasks"],
    ["change its task's spec", "PATCH ours/tasks/on-a"],
    ["delete its task", "DELETE ours/tasks/on-a"],
    ["approve its task", "POST ours/tasks/on-a/approve"],
    ["enter its task through the API", "POST ours/tasks/on-a/exec"],
    ["read its task's saved log", "GET ours/tasks/on-a/log"],
    ["get a token for a task that asks for none", "POST ours/tasks/on-a/token"],
    ["report on another's task", "PATCH ours/tasks/on-b/status"],
    ["read the inputs of another's task", "GET ours/tasks/on-b/inputs"],
    ["save the log of another's task", "PUT ours/tasks/on-b/log?attempt=1"],
    ["save an artifact of another's task", "PUT ours/tasks/on-b/artifacts/out"],
    ["replace an artifact that its task fetches", "PUT ours/tasks/ci-1.feeds-a/artifacts/out"],
    ["read an artifact that another's task fetches", "GET ours/tasks/ci-1.feeds-b/artifacts/out"],
    ["list Secrets", "GET core/secrets"],
    ["read a Secret of another's task", "GET core/secrets/of-b"],
    ["read another's pull Secret", "GET core/secrets/login-b"],
    ["read its Secret's namesake in another namespace", "GET other-core/secrets/of-a"],
    ["read a certificate's namesake in another namespace", "GET core/secrets/certificate"],
    ["list those namesakes", "GET /api/v1/secrets?fieldSelector=metadata.name=certificate"],
    ["change a Secret that its task names", "PATCH core/secrets/of-a"],
    ["list ConfigMaps", "GET core/configmaps"],
    ["read a ConfigMap of another's task", "GET core/configmaps/of-b"],
    ["list all Volumes", "GET ours/volumes"],
    ["report on another's Volume", "PATCH ours/volumes/on-b/status"],
    ["record an Event where it has no task", "POST other-core/events"],
    ["list Events", "GET core/events"],
    ["change another's Event", "PUT core/events/by-b"],
    ["list pipelines", "GET ours/pipelines"],
    ["make a join token", "POST /join-tokens"],
    ["join as another node", "POST /join"],
    ["take a backup", "GET /backup"],
  ])("may not %s", async (_, request) => {
    expect(await statusOf(server, node, request)).toBe(403);
  });
});

describe("a node", () => {
  test("gets the token of a step only while that is bound to it", async () => {
    const server = await startServer();
    const node = await server.asNode("a");
    await server.asRun("ci");
    const ask = () => statusOf(server, node, "POST ours/tasks/ci-1.step/token");
    expect(await ask()).toBe(403);
    const step = await server.admin.get(Tasks, { namespace: "default", name: "ci-1.step" });
    await server.admin.updateStatus(Tasks, step, { phase: "Scheduled", nodeName: "a" });
    expect(await ask()).toBe(201);
  });

  test("writes its own AddressMap, and no other node's", async () => {
    const server = await startServer();
    const [a, b] = [await server.asNode("a"), await server.asNode("b")];
    const own = await a.create(AddressMaps, { metadata: { name: "a" } });
    const attempts = [
      a.create(AddressMaps, { metadata: { name: "b" } }),
      b.update(AddressMaps, { ...own, holders: [] }),
      b.delete(AddressMaps, own.metadata),
    ];
    for (const outcome of await Promise.all(attempts.map(outcomeOf))) {
      expect(outcome).toMatch(/^Forbidden/);
    }
  });

  test("loses a Secret with the task that named it, and everything with its Node", async () => {
    const server = await startServer();
    const node = await server.asNode("a");
    await server.admin.add(secret("db", { k: "v" }));
    const bound = await server.addBoundTask(
      task("t", { ...box, env: { S: "${{ secrets.db.k }}" } }),
      "a",
    );
    const read = () => statusOf(server, node, "GET core/secrets/db");
    expect(await read()).toBe(200);
    await node.updateStatus(Tasks, bound, { phase: "Pending" });
    expect(await read()).toBe(403);
    await server.admin.delete(Nodes, { name: "a" });
    expect(await read()).toBe(401);
  });
});

describe("the token of Run ci-1", () => {
  const server = useServer();
  let run;

  beforeAll(async () => {
    const { admin } = server;
    await server.addNamespace("other");
    run = await server.asRun("ci");
    await server.asRun("cd");
    await server.asRun("ci", "other");
    await admin.add(task("loose", box));
    const { spec } = await admin.get(Runs, { namespace: "default", name: "ci-1" });
    await admin.create(Runs, {
      metadata: { namespace: "default", name: "ci-9" },
      spec: { ...spec, number: 9 },
    });
  });

  test.each([
    ["find its way", "GET /apis"],
    ["read its pipeline", "GET ours/pipelines/ci"],
    ["list that one", "GET ours/pipelines?fieldSelector=metadata.name=ci"],
    ["start its pipeline", "POST ours/pipelines/ci/start"],
    ["list its pipeline's objects", "GET ours/pipelines/ci/objects"],
    ["store an object in its pipeline", "PUT ours/pipelines/ci/objects/key"],
    ["store an object in its Run", "PUT ours/runs/ci-1/objects/key"],
    ["read its Run", "GET ours/runs/ci-1"],
    ["read another Run of its pipeline", "GET ours/runs/ci-9"],
    ["list its pipeline's Runs", "GET ours/runs?labelSelector=orchctl.dev/pipeline=ci"],
    ["list its pipeline's tasks", "GET ours/tasks?labelSelector=orchctl.dev/pipeline=ci"],
    ["read such a task", "GET ours/tasks/ci-1.step"],
    ["read such a task's log", "GET ours/tasks/ci-1.step/log"],
  ])("may %s", async (_, request) => {
    expect(await statusOf(server, run, request)).toBeOneOf(LET_IN);
  });

  test.each([
    ["list all pipelines", "GET ours/pipelines"],
    ["change its pipeline", "PATCH ours/pipelines/ci"],
    ["delete its pipeline", "DELETE ours/pipelines/ci"],
    ["read another pipeline", "GET ours/pipelines/cd"],
    ["start another pipeline", "POST ours/pipelines/cd/start"],
    ["list another pipeline's objects", "GET ours/pipelines/cd/objects"],
    ["read its pipeline's namesake in another namespace", "GET other-ours/pipelines/ci"],
    ["list the objects of another Run of its pipeline", "GET ours/runs/ci-9/objects"],
    ["change its Run", "PATCH ours/runs/ci-1"],
    ["report on its Run", "PATCH ours/runs/ci-1/status"],
    ["read another pipeline's Run", "GET ours/runs/cd-1"],
    ["list all Runs", "GET ours/runs"],
    ["list all tasks", "GET ours/tasks"],
    ["list another pipeline's tasks", "GET ours/tasks?labelSelector=orchctl.dev/pipeline=cd"],
    ["list all tasks but its own", "GET ours/tasks?labelSelector=orchctl.dev/pipeline!=ci"],
    [
      "list across namespaces",
      "GET /apis/orchctl.dev/v1/tasks?labelSelector=orchctl.dev/pipeline=ci",
    ],
    ["delete its pipeline's tasks", "DELETE ours/tasks?labelSelector=orchctl.dev/pipeline=ci"],
    ["read another pipeline's task", "GET ours/tasks/cd-1.step"],
    ["read another pipeline's log", "GET ours/tasks/cd-1.step/log"],
    ["read a task of no pipeline", "GET ours/tasks/loose"],
    ["make a task", "POST ours/tasks"],
    ["change its task", "PATCH ours/tasks/ci-1.step"],
    ["write its task's log", "PUT ours/tasks/ci-1.step/log?attempt=1"],
    ["approve its task", "POST ours/tasks/ci-1.step/approve"],
    ["enter its task", "POST ours/tasks/ci-1.step/exec"],
    ["make another token", "POST ours/tasks/ci-1.step/token"],
    ["read a Secret", "GET core/secrets/db"],
    ["list ConfigMaps", "GET core/configmaps"],
    ["list nodes", "GET /api/v1/nodes"],
  ])("may not %s", async (_, request) => {
    expect(await statusOf(server, run, request)).toBe(403);
  });
});

test.each([
  [
    "has ended",
    (admin, run) => admin.updateStatus(Runs, run, { phase: "Failed", observedGeneration: 1 }),
  ],
  ["is deleted", (admin, run) => admin.delete(Runs, run.metadata)],
])("a Run's token is unknown once the Run %s", async (_, end) => {
  const server = await startServer();
  const caller = await server.asRun("ci");
  await end(server.admin, await caller.get(Runs, { namespace: "default", name: "ci-1" }));
  expect(await statusOf(server, caller, "GET ours/pipelines/ci")).toBe(401);
});

describe("a role", () => {
  test("that names its objects reaches no others", async () => {
    const server = await startServer();
    await server.admin.add(secret("named", {}));
    await server.admin.create(ClusterRoles, {
      metadata: { name: "narrow" },
      rules: [{ apiGroups: [""], resources: ["secrets"], resourceNames: ["named"], verbs: ["*"] }],
    });
    const holder = await server.withRole("narrow");
    const requests = ["GET core/secrets/named", "GET core/secrets/other", "GET core/secrets"];
    expect(await Promise.all(requests.map((each) => statusOf(server, holder, each)))).toEqual([
      200, 403, 403,
    ]);
  });

  test("in a namespace lets its holder read that Namespace, but not change it or read another", async () => {
    const server = await startServer();
    await server.addNamespace("team");
    const lead = await server.withRole("admin", { namespace: "team" });
    expect(await outcomeOf(lead.get(Namespaces, { name: "team" }))).toBe("ok");
    expect(await outcomeOf(lead.get(Namespaces, { name: "default" }))).toMatch(/^Forbidden/);
    expect(await outcomeOf(lead.patch(Namespaces, { name: "team" }, {}))).toMatch(
      /^Forbidden: .*may not patch namespaces/,
    );
  });
});
