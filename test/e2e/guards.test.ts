import { readFileSync } from "node:fs";
import { afterEach, beforeAll, describe, expect, test } from "vitest";
import { BUILT_INS } from "../../api/objects/built-ins.ts";
import { Nodes } from "../../api/objects/node.ts";
import { pathOf } from "../../api/wire/messages.ts";
import { AgentState } from "../../controllers/node/state/agent-state.ts";
import { api } from "../support/http.ts";
import {
  Cluster,
  configMap,
  deployment,
  IDLE,
  pipeline,
  service,
  task,
  until,
  useLab,
  volume,
} from "../support/lab.ts";

const lab = useLab();
const host = lab.local;
let cluster, ingressPort;
beforeAll(async () => {
  ingressPort = await host.freePort();
  cluster = await Cluster.start(host, { flags: ["--ingress-http", `127.0.0.1:${ingressPort}`] });
});

// A node whose agent a test has stopped would still be given the next test's tasks.
afterEach(async () => {
  for (const { metadata } of (await cluster.client.list(Nodes)).items) {
    if (metadata.name !== host.name) await cluster.client.delete(Nodes, metadata);
  }
});

let namespaces = 0;
async function newNamespace(...labels) {
  const name = `team-${++namespaces}`;
  await cluster.ctl("create", "namespace", name);
  if (labels.length > 0) await cluster.ctl("label", "namespace", name, ...labels);
  return name;
}
const refusal = async (objects, namespace = "default") =>
  (await cluster.tryApply(objects, "-n", namespace)).stderr;
const balancer = (name, port) => service(name, { type: "LoadBalancer", ports: [{ port }] });
const published = (hostPort) => ({ image: "busybox", ports: [{ containerPort: 80, hostPort }] });
const backend = { service: { name: "web", port: { number: 80 } } };
const ingress = (name, ...hosts) => ({
  apiVersion: "networking.k8s.io/v1",
  kind: "Ingress",
  metadata: { name },
  spec: {
    rules: hosts.map((each) => ({ host: each, http: { paths: [{ path: `/${name}`, backend }] } })),
  },
});

describe("a port of the nodes", () => {
  test("that is the API's goes to no Service and no task", async () => {
    const nodePort = service("np", {
      type: "NodePort",
      ports: [{ port: 80, nodePort: cluster.port }],
    });
    for (const object of [
      balancer("lb", cluster.port),
      nodePort,
      task("t", published(cluster.port)),
      deployment("d", published(cluster.port)),
    ]) {
      expect(await refusal(object)).toContain(`port ${cluster.port}/TCP is taken by orchctl's API`);
    }
  });

  test("goes to a Service or to tasks, whichever comes first", async () => {
    await cluster.apply([
      balancer("first", 9001),
      deployment("first", published(9002), { replicas: 0 }),
    ]);
    const other = await newNamespace();
    expect(await refusal(task("t", published(9001)), other)).toContain(
      "taken by Service default/first",
    );
    expect(await refusal(balancer("lb", 9002), other)).toContain(
      "taken by Deployment default/first",
    );
    expect(await refusal(deployment("second", published(9002), { replicas: 0 }), other)).toBe("");
    expect(await refusal([balancer("both", 9003), task("both", published(9003))], other)).toContain(
      "taken by Service",
    );
    expect(await cluster.ctl("get", "services", "-n", other, "-o", "name")).toBe("");
  });

  test("that is the Ingress's is lent only with host access, and only while no Ingress needs it", async () => {
    await cluster.ctl("delete", "ingresses", "--all", "-A");
    const other = await newNamespace();
    expect(await refusal(balancer("lb", ingressPort), other)).toContain(
      "taken by orchctl's Ingress",
    );
    await cluster.apply(balancer("borrower", ingressPort));
    expect(await refusal(ingress("a", "lent.test"), other)).toContain(
      "taken by Service default/borrower",
    );
    await cluster.ctl("delete", "service", "borrower");
    await cluster.apply(ingress("a", "lent.test"), "-n", other);
    expect(await refusal(balancer("borrower", ingressPort))).toContain(
      "taken by orchctl's Ingress",
    );
  });
});

test.each([
  ["a name under a wildcard", "*.one.test", "www.one.test"],
  ["a wildcard over a name", "www.two.test", "*.two.test"],
  ["the same wildcard", "*.three.test", "*.three.test"],
  ["rules with no host", undefined, undefined],
])("one namespace cannot take another's traffic by %s", async (_, first, second) => {
  const [owner, other] = [await newNamespace(), await newNamespace()];
  await cluster.apply(ingress("a", first), "-n", owner);
  expect(await refusal(ingress("b", second), other)).toContain(`taken by Ingress ${owner}/a`);
  expect(await refusal(ingress("b", second), owner)).toBe("");
  expect(await refusal(ingress("c", `deeper.${other}.one.test`), other)).toBe("");
});

test("once host access is withdrawn, nothing more starts on the host", async () => {
  const namespace = await newNamespace("orchctl.dev/host-access=true");
  const inIt = (...args) => cluster.try(args[0], "-n", namespace, ...args.slice(1));
  const tasks = [
    task("going", { command: IDLE }),
    task("gated", { command: "true", approval: true }),
    task("gate", { approval: true }),
    task("behind", { command: "true", dependsOn: ["gate"] }),
    pipeline("manual", { trigger: "Manual", tasks: [{ name: "a", command: "true" }] }),
    deployment("scaled", { command: IDLE }),
  ];
  await cluster.apply(tasks, "-n", namespace);
  await until("it runs", async () => (await inIt("exec", "going", "--", "true")).code === 0);
  const session = cluster.spawn([
    "exec",
    "-n",
    namespace,
    "going",
    "--",
    "sh",
    "-c",
    "echo in; sleep 600",
  ]);
  await session.printed(/in/);

  await cluster.ctl("label", "namespace", namespace, "orchctl.dev/host-access-");
  expect((await session.done).code).not.toBe(0);
  for (const args of [
    ["exec", "going", "--", "true"],
    ["approve", "task/gated"],
    ["start", "manual"],
    ["scale", "deployment/scaled", "--replicas", "2"],
  ]) {
    expect(await inIt(...args)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("needs host access"),
    });
  }
  expect((await inIt("scale", "deployment/scaled", "--replicas", "0")).code).toBe(0);
  await inIt("approve", "task/gate");
  await expect
    .poll(async () => (await inIt("why", "task/behind")).stdout)
    .toContain("no longer has host access");

  await cluster.ctl("label", "namespace", namespace, "orchctl.dev/host-access=true");
  expect((await inIt("wait", "task/behind")).code).toBe(0);
});

test("an owner reference from another namespace neither blocks a deletion nor joins a rollout", async () => {
  await cluster.apply(deployment("victim", { command: IDLE }), "--wait");
  const { apiVersion, kind, metadata } = await cluster.json("get", "deployment/victim");
  const owner = { apiVersion, kind, name: "victim", uid: metadata.uid, blockOwnerDeletion: true };
  const stubborn = { finalizers: ["example.com/never"] };
  await cluster.apply(
    [
      configMap("blocker", {}, { ...stubborn, ownerReferences: [owner] }),
      task(
        "intruder",
        { image: "busybox" },
        {
          ...stubborn,
          labels: { "orchctl.dev/deployment": "victim" },
          ownerReferences: [{ ...owner, apiVersion: "example.com/v1", controller: true }],
        },
      ),
    ],
    "-n",
    await newNamespace(),
  );
  await cluster.ctl("rollout", "restart", "deployment/victim");
  await cluster.ctl("rollout", "status", "deployment/victim");
  await expect
    .poll(async () => (await cluster.json("get", "deployment/victim")).status.replicas)
    .toBe(1);
  expect(await cluster.ctl("delete", "deployment/victim", "--timeout", "30s")).toContain("deleted");
});

test("delete -f keeps the Namespace of a Volume that it keeps, and deleting that names the Volume", async () => {
  const inDb = { namespace: "db" };
  const objects = [
    { apiVersion: "v1", kind: "Namespace", metadata: { name: "db" } },
    volume("data", {}, inDb),
    configMap("c", {}, inDb),
  ];
  const file = host.file("db.yaml", objects.map((each) => JSON.stringify(each)).join("\n---\n"));
  await cluster.ctl("apply", "-f", file);
  expect((await cluster.try("delete", "-f", file)).stderr).toContain(
    "namespace/db is kept, since it holds volume/data",
  );
  expect(await cluster.ctl("get", "volumes,configmaps", "-n", "db", "-o", "name")).toBe(
    "volume/data",
  );
  expect(await cluster.try("delete", "namespace", "db")).toMatchObject({
    code: 0,
    stderr: expect.stringContaining("erases the data of volume/data"),
  });
});

test("a node reads what the manual says, and no more", async () => {
  const agent = await cluster.addNode(host, { name: "reader" });
  await agent.stop();
  const state = new AgentState(agent.dataDir);
  const { token } = state.get("credential");
  state.close();
  const kinds = BUILT_INS.filter(({ kind }) => kind !== "Token");
  const answers = await Promise.all(
    kinds.map((kind) => api(cluster, "GET", pathOf(kind), { token })),
  );
  const readable = kinds.filter((_, i) => answers[i].status === 200).map(({ kind }) => kind);
  const manual = readFileSync(`${import.meta.dirname}/../../docs/access.md`, "utf8");
  const [, listed] = /- reads every (.*?), and the TLS/s.exec(manual);
  expect(readable.toSorted()).toEqual(listed.split(/,\s+|\s+and\s+/).toSorted());
});
