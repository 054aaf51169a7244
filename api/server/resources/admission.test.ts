import { describe, expect, test } from "vitest";
import {
  configMap,
  daemonSet,
  deployment,
  outcomeOf,
  pipeline,
  startServer,
  task,
} from "../../../test/support/server.ts";
import { ConfigMaps } from "../../objects/config-map.ts";
import { ownedBy } from "../../objects/meta.ts";
import { Namespaces } from "../../objects/namespace.ts";
import { Nodes } from "../../objects/node.ts";
import { ClusterRoles, RBAC_GROUP, RoleBindings, Roles } from "../../objects/rbac.ts";
import { Runs } from "../../objects/run.ts";
import { ServiceAccounts } from "../../objects/service-account.ts";
import { Tasks } from "../../objects/task.ts";
import { Annotation, Label } from "../../objects/well-known.ts";
import { pathOf } from "../../wire/messages.ts";

const box = { image: "busybox" };
const HOST_ACCESS = { [Label.hostAccess]: "true" };
const inDefault = (name) => ({ namespace: "default", name });
const rule = (verbs, resources, group = "") => ({ apiGroups: [group], verbs, resources });

/** A client with these rules, and no others, in every namespace. */
async function withRules(server, ...rules) {
  const { metadata } = await server.admin.create(ClusterRoles, {
    metadata: { generateName: "custom-" },
    rules,
  });
  return server.withRole(metadata.name, { everywhere: true });
}

describe("host access", () => {
  const privileged = { ...box, securityContext: { privileged: true } };
  const capable = { ...box, securityContext: { capabilities: { add: ["SYS_ADMIN"] } } };

  test.each([
    ["a process", task("t", { command: "id" })],
    ["a hostPath", task("t", { ...box, volumes: [{ name: "v", hostPath: { path: "/" } }] })],
    ["the host's network", task("t", { ...box, hostNetwork: true })],
    ["a sidecar's capability", task("t", { ...box, sidecars: [{ name: "s", ...capable }] })],
    ["a pipeline's defaults", pipeline("p", { defaults: privileged, tasks: [{ name: "a" }] })],
    ["a Deployment", deployment("d", privileged)],
    ["a DaemonSet", daemonSet("d", { command: "id" })],
  ])("through %s needs the namespace's label, whoever asks", async (_, object) => {
    const server = await startServer();
    await server.addNamespace("closed");
    await server.addNamespace("open", HOST_ACCESS);
    const editor = await server.withRole("edit", { everywhere: true });
    for (const caller of [editor, server.admin]) {
      expect(await outcomeOf(caller.add(object, "closed"))).toMatch(
        /^Forbidden: .*needs host access.*orchctl label namespace closed/,
      );
    }
    expect(await outcomeOf(editor.add(object, "open"))).toBe("ok");
  });

  test("is not gained by changing a task that was admitted without it", async () => {
    const server = await startServer();
    await server.addNamespace("closed");
    const { metadata } = await server.admin.add(task("t", box), "closed");
    expect(await outcomeOf(server.admin.patch(Tasks, metadata, { spec: privileged }))).toContain(
      "needs host access",
    );
  });

  test("once withdrawn, lets a task be labelled and deleted, but not changed or approved", async () => {
    const server = await startServer();
    const { admin } = server;
    await server.addNamespace("team", HOST_ACCESS);
    const { metadata } = await admin.add(task("t", { command: "id", approval: true }), "team");
    await admin.patch(Namespaces, { name: "team" }, { metadata: { labels: null } });
    const patch = (change) => outcomeOf(admin.patch(Tasks, metadata, change));

    expect(await patch({ spec: { command: "ls" } })).toContain("needs host access");
    expect(await outcomeOf(admin.post(pathOf(Tasks, metadata, "approve")))).toContain(
      "needs host access",
    );
    expect(await patch({ metadata: { labels: { a: "b" } } })).toBe("ok");
    expect(await outcomeOf(admin.delete(Tasks, metadata))).toBe("ok");
  });

  test("is granted only with the right to grant it, but withdrawn without", async () => {
    const server = await startServer();
    await server.addNamespace("team");
    const keeper = await withRules(server, rule(["create", "patch"], ["namespaces"]));
    const granter = await withRules(server, rule(["patch", "grant-host-access"], ["namespaces"]));
    const label = (caller, labels) =>
      outcomeOf(caller.patch(Namespaces, { name: "team" }, { metadata: { labels } }));
    const refusal = /^Forbidden: .*may not grant host access/;

    expect(await label(keeper, HOST_ACCESS)).toMatch(refusal);
    expect(
      await outcomeOf(
        keeper.create(Namespaces, { metadata: { name: "new", labels: HOST_ACCESS } }),
      ),
    ).toMatch(refusal);
    expect(await label(granter, HOST_ACCESS)).toBe("ok");
    expect(await label(keeper, { other: "label" })).toBe("ok");
    expect(await label(keeper, null)).toBe("ok");
  });
});

describe("metadata that grants something", () => {
  test("an approval is recorded only by approve, in the approver's name", async () => {
    const server = await startServer();
    const editor = await server.withRole("edit", { name: "ed" });
    const gate = (metadata) => task("gate", { approval: true }, metadata);
    const forged = { annotations: { [Annotation.approved]: "1 admin" } };
    const refusal = /^Forbidden: .*may not record an approval/;

    expect(await outcomeOf(editor.add(gate(forged)))).toMatch(refusal);
    const { metadata } = await editor.add(gate({}));
    expect(await outcomeOf(editor.patch(Tasks, metadata, { metadata: forged }))).toMatch(refusal);
    const approved = await editor.post(pathOf(Tasks, metadata, "approve"));
    expect(approved.metadata.annotations[Annotation.approved]).toBe(
      "1 system:serviceaccount:default:ed",
    );
  });

  test("a node's identity is changed or removed only by an administrator", async () => {
    const server = await startServer();
    await server.asNode("a");
    const keeper = await withRules(server, rule(["patch"], ["nodes"]));
    const annotate = (caller, annotations) =>
      outcomeOf(caller.patch(Nodes, { name: "a" }, { metadata: { annotations } }));
    for (const identity of ["mine", null]) {
      expect(await annotate(keeper, { [Annotation.identity]: identity })).toMatch(
        /^Forbidden: .*may not change a node's identity/,
      );
    }
    expect(await annotate(keeper, { note: "fine" })).toBe("ok");
    expect(await annotate(server.admin, { [Annotation.identity]: "new" })).toBe("ok");
  });

  test("a task joins a Run only through someone who may make Runs", async () => {
    const server = await startServer();
    await server.asRun("ci");
    const inRun = { ownerReferences: [ownedBy(await server.admin.get(Runs, inDefault("ci-1")))] };
    const editor = await server.withRole("edit");
    const refusal = /^Forbidden: .*may not add a task to a Run/;

    expect(await outcomeOf(editor.add(task("t", box, inRun)))).toMatch(refusal);
    const { metadata } = await editor.add(task("t", box));
    expect(await outcomeOf(editor.patch(Tasks, metadata, { metadata: inRun }))).toMatch(refusal);
    const labels = { a: "b" };
    expect(
      await outcomeOf(editor.patch(Tasks, inDefault("ci-1.step"), { metadata: { labels } })),
    ).toBe("ok");
    const maker = await withRules(server, rule(["create"], ["tasks", "runs"], "orchctl.dev"));
    expect(await outcomeOf(maker.add(task("u", box, inRun)))).toBe("ok");
  });
});

describe("a namespace's admin cannot hand out more than it has", () => {
  const LACKED = /^Forbidden: .*may not grant a right that it lacks/;

  test("through a role", async () => {
    const lead = await (await startServer()).withRole("admin");
    const metadata = inDefault("mine");
    const rules = (verb) => [rule([verb], ["secrets"])];
    expect(await outcomeOf(lead.create(Roles, { metadata, rules: rules("*") }))).toMatch(LACKED);
    expect(await outcomeOf(lead.create(Roles, { metadata, rules: rules("get") }))).toBe("ok");
    expect(await outcomeOf(lead.patch(Roles, metadata, { rules: rules("*") }))).toMatch(LACKED);
  });

  test.each([
    ["edit", /^ok$/],
    ["cluster-admin", LACKED],
    ["not-yet", /^Forbidden: .*may not bind a role that does not exist yet/],
  ])("through a binding to %s", async (name, outcome) => {
    const lead = await (await startServer()).withRole("admin");
    const binding = {
      metadata: inDefault("b"),
      roleRef: { apiGroup: RBAC_GROUP, kind: "ClusterRole", name },
      subjects: [{ kind: "ServiceAccount", ...inDefault("ci") }],
    };
    expect(await outcomeOf(lead.create(RoleBindings, binding))).toMatch(outcome);
  });

  test("through the token of a mightier account", async () => {
    const server = await startServer();
    const lead = await server.withRole("admin");
    await server.withRole("edit", { name: "local" });
    await server.withRole("edit", { name: "mighty", everywhere: true });
    const tokenOf = (name) =>
      outcomeOf(lead.post(pathOf(ServiceAccounts, inDefault(name), "token")));
    expect(await tokenOf("local")).toBe("ok");
    expect(await tokenOf("mighty")).toMatch(/may not make a token with a right that it lacks/);
  });
});

describe("a new object is refused", () => {
  test("in a namespace that does not exist, or is being deleted", async () => {
    const server = await startServer();
    const add = () => outcomeOf(server.admin.add(configMap("c", {}), "brief"));
    expect(await add()).toMatch(/^NotFound: namespaces "brief"/);
    await server.addNamespace("brief");
    await server.admin.delete(Namespaces, { name: "brief" });
    expect(await add()).toMatch(/^Forbidden: .*"brief", because it is being deleted/);
  });

  test.each([
    ["is being deleted in the foreground", "Foreground", false],
    ["has gone", "Background", false],
    ["has given way to a namesake", "Background", true],
  ])("if its controller %s", async (_, propagationPolicy, remade) => {
    const { admin } = await startServer();
    const owner = await admin.add(configMap("owner", {}));
    const addOwned = (name) =>
      outcomeOf(admin.add(configMap(name, {}, { ownerReferences: [ownedBy(owner)] })));
    expect(await addOwned("in-time")).toBe("ok");
    await admin.delete(ConfigMaps, owner.metadata, { propagationPolicy });
    if (remade) await admin.add(configMap("owner", {}));
    expect(await addOwned("too-late")).toMatch(/^Conflict: .*"owner", which has been deleted/);
  });
});

test("a task may not close a cycle with those that are stored, when it is made or changed", async () => {
  const { admin } = await startServer();
  await admin.add(task("a", { ...box, dependsOn: ["b"] }));
  await admin.add(task("b", { ...box, dependsOn: ["c"] }));
  const closing = { ...box, dependsOn: ["a"] };
  const refusal = /^Invalid: .*spec\.dependsOn: makes a cycle: c -> a -> b -> c/;

  expect(await outcomeOf(admin.add(task("c", closing)))).toMatch(refusal);
  const { metadata } = await admin.add(
    task("c", { ...box, dependsOn: [{ kind: "Deployment", name: "a" }] }),
  );
  expect(await outcomeOf(admin.patch(Tasks, metadata, { spec: closing }))).toMatch(refusal);
});

test("a node may give its task up, but not hand it to another", async () => {
  const server = await startServer();
  const node = await server.asNode("a");
  const bound = await server.addBoundTask(task("t", box), "a");
  const report = (status) => outcomeOf(node.updateStatus(Tasks, bound, status));
  expect(await report({ ...bound.status, nodeName: "b" })).toMatch(
    /^Forbidden: .*is not bound to node a/,
  );
  expect(await report({ phase: "Pending" })).toBe("ok");
});
