import { describe, expect, test } from "vitest";
import { makeRelease, releasesOf } from "../../../api/apply/make-release.ts";
import { ConfigMaps } from "../../../api/objects/config-map.ts";
import { Endpoints } from "../../../api/objects/endpoints.ts";
import { Ingresses } from "../../../api/objects/ingress.ts";
import { RBAC_GROUP, RoleBindings, ClusterRoles } from "../../../api/objects/rbac.ts";
import { isOver, Releases } from "../../../api/objects/release.ts";
import { Services } from "../../../api/objects/service.ts";
import { AS_MAKER_HEADER } from "../../../api/wire/messages.ts";
import { ApiError } from "../../../api/wire/status.ts";
import { until } from "../../../hack/lab/child.ts";
import { api } from "../../../test/support/http.ts";
import {
  configMap,
  deployment,
  ingress,
  outcomeOf,
  service,
  startServer,
} from "../../../test/support/server.ts";
import { runReleases } from "./releases.ts";

const namespace = "team";
const rbac = (kind, fields) => ({
  apiVersion: `${RBAC_GROUP}/v1`,
  kind,
  metadata: { name: "made" },
  ...fields,
});
const binding = (kind, role) =>
  rbac(kind, {
    roleRef: { apiGroup: RBAC_GROUP, kind: "ClusterRole", name: role },
    subjects: [{ kind: "ServiceAccount", name: "other", namespace }],
  });

async function started() {
  const server = await startServer();
  await server.addNamespace(namespace);
  server.runLoop(runReleases);
  return server;
}

async function released(client, objects, project = "site") {
  const { metadata } = await makeRelease(client, { project, namespace, objects });
  return until("it has ended", async () => {
    const release = await client.get(Releases, metadata);
    return isOver(release) && release.status;
  });
}

describe("a Release writes only what its maker could", () => {
  const OBJECTS = {
    config: configMap("made", { a: "b" }),
    roleBinding: binding("RoleBinding", "view"),
    escalation: binding("RoleBinding", "cluster-admin"),
    clusterBinding: binding("ClusterRoleBinding", "view"),
    elsewhere: configMap("made", { a: "b" }, { namespace: "default" }),
    hostAccess: {
      apiVersion: "v1",
      kind: "Namespace",
      metadata: { name: "open", labels: { "orchctl.dev/host-access": "true" } },
    },
    privileged: deployment("made", { image: "busybox", privileged: true }),
  };

  test.each([
    ["edit", ["config"]],
    ["admin", ["config", "roleBinding"]],
    ["cluster-admin", ["config", "roleBinding", "escalation", "clusterBinding", "hostAccess"]],
  ])("as %s", async (role, allowed) => {
    const server = await started();
    const maker = await server.withRole(role, { namespace, everywhere: role === "cluster-admin" });
    for (const [name, object] of Object.entries(OBJECTS)) {
      const named = { ...object, metadata: { ...object.metadata, name: name.toLowerCase() } };
      const { phase, reason = phase } = await released(maker, [named], name.toLowerCase());
      expect([name, reason]).toEqual([name, allowed.includes(name) ? "Live" : "Refused"]);
    }
  });

  test("as view, a node or a Run, there is no making one", async () => {
    const server = await started();
    const callers = [
      await server.withRole("view", { namespace }),
      await server.asNode("n1"),
      await server.asRun("ci", namespace),
    ];
    for (const caller of callers) {
      expect(await outcomeOf(released(caller, []))).toMatch(/^Forbidden/);
    }
  });

  test("as a role that has only Releases, it writes nothing, whoever it says its maker is", async () => {
    const server = await started();
    const rules = [{ apiGroups: ["orchctl.dev"], resources: ["releases"], verbs: ["*"] }];
    await server.admin.create(ClusterRoles, { metadata: { name: "releaser" }, rules });
    const caller = await server.withRole("releaser", { namespace });
    const maker = { name: "admin", groups: ["system:masters"] };
    const { metadata } = await caller.create(Releases, {
      metadata: { namespace, name: "site-1" },
      spec: { project: "site", number: 1, maker, objects: [OBJECTS.roleBinding] },
    });
    await expect
      .poll(async () => (await caller.get(Releases, metadata)).status.reason)
      .toBe("Refused");
    expect(await server.admin.find(RoleBindings, { namespace, name: "made" })).toBeUndefined();
  });

  test("nobody but the loops can act for a Release's maker", async () => {
    const server = await started();
    await released(server.admin, []);
    const { token } = await server.withRole("edit", { namespace });
    const headers = { [AS_MAKER_HEADER]: `${namespace}/site-1` };
    expect((await api(server, "GET", "/api/v1/secrets", { token, headers })).status).toBe(403);
  });
});

test("one that is refused in part writes nothing", async () => {
  const server = await started();
  const maker = await server.withRole("edit", { namespace });
  const { phase } = await released(maker, [configMap("made", {}), binding("RoleBinding", "view")]);
  expect([phase, await maker.find(ConfigMaps, { namespace, name: "made" })]).toEqual([
    "Failed",
    undefined,
  ]);
});

test("the last ten are kept, and the live one whatever its age", async () => {
  const server = await started();
  const maker = await server.withRole("edit", { namespace });
  await released(maker, []);
  for (let i = 0; i < 11; i++) await released(maker, [binding("RoleBinding", "view")]);
  await expect
    .poll(async () => (await releasesOf(maker, namespace, "site")).map(({ spec }) => spec.number))
    .toEqual([1, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12]);
});

test("two that are made at once get a number each, and the later one ends up live", async () => {
  const { admin } = await started();
  await Promise.all(["a", "b"].map((value) => released(admin, [configMap("made", { value })])));
  const releases = await releasesOf(admin, namespace, "site");
  expect(releases.map(({ status }) => status.phase)).toEqual(["Superseded", "Live"]);
});

test("one whose step keeps failing on an error of the server still times out", async () => {
  const server = await startServer();
  await server.addNamespace(namespace);
  server.runLoop(runReleases, (transport) => ({
    ...transport,
    json: (request) =>
      request.method === "POST" && request.path.endsWith("/configmaps") && !request.query?.dryRun
        ? Promise.reject(new Error("made-up fault"))
        : transport.json(request),
  }));
  const objects = [configMap("made", {})];
  const { metadata } = await makeRelease(server.admin, {
    project: "site",
    namespace,
    objects,
    timeout: "1s",
  });
  await expect
    .poll(async () => (await server.admin.get(Releases, metadata)).status)
    .toMatchObject({
      phase: "Failed",
      reason: "Timeout",
      message: expect.stringContaining("made-up fault"),
    });
});

test("a changed route is not written until its task's node has answered", async () => {
  const server = await startServer();
  const { admin } = server;
  let unanswered = 0;
  let isNodeBack = false;
  server.runLoop(runReleases, (transport) => ({
    ...transport,
    async json(request) {
      if (!request.path.endsWith("/portcheck")) return transport.json(request);
      if (isNodeBack) return {};
      unanswered++;
      throw new ApiError("ServiceUnavailable", "node n1 is not connected");
    },
  }));
  const web = { namespace: "default", name: "web" };
  const targetRef = { kind: "Task", ...web, uid: "made-up" };
  await admin.create(Services, { ...service("web", { ports: [{ port: 80 }] }), metadata: web });
  await admin.create(Endpoints, {
    metadata: web,
    subsets: [{ addresses: [{ ip: "10.0.0.1", nodeName: "n1", targetRef }] }],
  });
  const objects = [ingress("web", "a.test", 80)];
  await makeRelease(admin, { project: "site", namespace: "default", objects });
  await until("it has asked twice", () => unanswered >= 2);
  expect(await admin.find(Ingresses, web)).toBeUndefined();
  isNodeBack = true;
  await until("the route is written", () => admin.find(Ingresses, web));
});
