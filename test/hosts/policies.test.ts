import { afterEach, beforeAll, expect, test } from "vitest";
import { formCluster, startMachines } from "../../hack/lab/fleet.ts";
import { send } from "../support/http.ts";
import { ingress, networkPolicy, service, task, until, useLab, WEB } from "../support/lab.ts";
import { causeOf } from "../support/why.ts";

const lab = useLab();
let machines, cluster, agents, outsider;

const on = (name) => ({ nodeSelector: { "kubernetes.io/hostname": name } });
const apps = (...values) => ({ matchExpressions: [{ key: "app", operator: "In", values }] });
const server = (name, node, metadata = {}) =>
  task(
    name,
    {
      image: "busybox",
      command: `httpd -p 9090 -h /www; ${WEB}`,
      ports: [{ name: "web", containerPort: 8080 }],
      readinessProbe: { httpGet: { port: 8080 }, periodSeconds: 1 },
      restartPolicy: "Always",
      ...on(node),
    },
    { labels: { app: name }, ...metadata },
  );

/** A dropped connection shows only by its silence, so each caller tries all its targets at once. */
async function reachedBy(caller, targets, flags = []) {
  const tries = targets.map(
    (each) => `(timeout 2 wget -qO /dev/null http://${each}/ && echo ${each}) &`,
  );
  const script = `${tries.join(" ")} wait`;
  const printed = await (typeof caller === "string"
    ? cluster.ctl("exec", caller, ...flags, "--", "sh", "-c", script)
    : caller.run("busybox", "sh", "-c", script));
  return targets.filter((each) => printed.split("\n").includes(each));
}

beforeAll(async () => {
  machines = await startMachines(lab, 2);
  outsider = await lab.host("outsider");
  outsider.file("www/index.html", "outside");
  outsider.start(["busybox", "httpd", "-f", "-p", "80", "-h", "www"]);
  ({ cluster, agents } = await formCluster(machines));
  const ports = [8080, 9090].map((port) => ({ name: `p${port}`, port, nodePort: 22_000 + port }));
  await cluster.apply(
    [
      { apiVersion: "v1", kind: "Namespace", metadata: { name: "other", labels: { team: "ops" } } },
      server("db", "h1"),
      server("near", "h1"),
      server("far", "h2"),
      server("web", "h2"),
      server("web", "h1", { namespace: "other" }),
      service("db", { type: "NodePort", ports }),
      service("web", { ports: [{ port: 8080 }] }),
    ],
    "--wait",
  );
}, 240_000);

afterEach(() => cluster.ctl("delete", "networkpolicies", "--all"));

const DB = ["db.default:8080", "db.default:9090"];

test("ingress is limited by task, namespace and port, on one node and across two", async () => {
  await cluster.apply(
    networkPolicy("db", {
      podSelector: apps("db"),
      ingress: [
        { from: [{ podSelector: apps("web") }], ports: [{ port: "web" }] },
        {
          from: [{ namespaceSelector: { matchLabels: { team: "ops" } } }],
          ports: [{ port: 9000, endPort: 9100 }],
        },
      ],
    }),
    "--wait",
  );
  const direct = `${(await cluster.task("db")).status.address}:8080`;
  await expect.poll(() => reachedBy("web", DB)).toEqual([DB[0]]);
  expect(
    await Promise.all([
      reachedBy("web", DB, ["-n", "other"]),
      reachedBy("near", [...DB, direct, "web:8080"]),
      reachedBy("far", [...DB, direct]),
      reachedBy("db", DB),
    ]),
  ).toEqual([[DB[1]], ["web:8080"], [], DB]);
  expect((await cluster.task("db")).status.ready).toBe(true);

  await cluster.ctl("label", "task/far", "app=web", "--overwrite");
  await expect.poll(() => reachedBy("far", DB)).toEqual([DB[0]]);
  await cluster.ctl("label", "task/far", "app=far", "--overwrite");
  await cluster.ctl("delete", "networkpolicy/db");
  await expect.poll(() => reachedBy("near", DB)).toEqual(DB);
  await expect.poll(() => cluster.ctl("get", "addressmaps", "-o", "name")).toBe("");
});

test("a client outside is known by its own address, whichever node it enters by", async () => {
  const block = (except) => ({ ipBlock: { cidr: "192.0.2.0/24", except } });
  await cluster.apply(
    networkPolicy("db", {
      podSelector: apps("db"),
      ingress: [
        { from: [block()], ports: [{ port: 8080 }] },
        { from: [block([`${outsider.address}/32`])] },
      ],
    }),
  );
  const through = (port) => machines.map(({ host }) => `${host.address}:${22_000 + port}`);
  await expect
    .poll(() => reachedBy(outsider, [...through(8080), ...through(9090)]))
    .toEqual(through(8080));
});

test("egress is limited to the tasks and blocks that are named, and names still resolve", async () => {
  const policy = (egress) =>
    networkPolicy("far", { podSelector: apps("far"), policyTypes: ["Egress"], egress });
  const all = [...DB, "web:8080", outsider.address];
  await cluster.apply(policy([{ to: [{ podSelector: apps("db") }], ports: [{ port: "web" }] }]));
  await expect.poll(() => reachedBy("far", all)).toEqual([DB[0]]);
  await cluster.apply(policy([{ to: [{ ipBlock: { cidr: `${outsider.address}/32` } }] }]));
  await expect.poll(() => reachedBy("far", all)).toEqual([outsider.address]);
});

test("a new task is under its policy from its first packet, and is not held up by it", async () => {
  const script = `timeout 2 wget -qO- http://${outsider.address}/ & wget -qO- http://db:8080/; wait`;
  await cluster.apply(
    [
      networkPolicy("db", {
        podSelector: apps("db"),
        ingress: [{ from: [{ podSelector: apps("new") }] }],
      }),
      networkPolicy("new", { podSelector: apps("new"), egress: [{ to: [{ podSelector: {} }] }] }),
      ...["h1", "h2"].map((node) =>
        task(
          `new-${node}`,
          { image: "busybox", command: script, ...on(node) },
          { labels: { app: "new" } },
        ),
      ),
    ],
    "--wait",
  );
  for (const node of ["h1", "h2"]) {
    expect((await cluster.ctl("logs", `new-${node}`)).replace(/\n?Terminated\n?/, "")).toBe(
      "from the image",
    );
  }
});

test("a policy that keeps the Ingress out does so on every node, and why says which", async () => {
  const ports = await Promise.all(machines.map(({ host }) => host.forward(80)));
  const statuses = () =>
    Promise.all(
      ports.map(
        async (port) =>
          (await send(`http://127.0.0.1:${port}`, { headers: { host: "a.test" } })).status,
      ),
    );
  await cluster.apply([ingress("web", "a.test", 8080), networkPolicy("closed", {})], "--wait");
  await expect.poll(statuses).toEqual([503, 503]);
  const why = await causeOf(cluster, "ingress/web", "BlockedByPolicy");
  expect(why.chain[0].message).toBe("is kept from port 8080 of task web by NetworkPolicy closed");

  const from = [
    { namespaceSelector: { matchLabels: { "kubernetes.io/metadata.name": "orchctl-system" } } },
  ];
  await cluster.apply(networkPolicy("open", { podSelector: apps("web"), ingress: [{ from }] }));
  await expect.poll(statuses).toEqual([200, 200]);
  await causeOf(cluster, "ingress/web", "Routing");
});

test("after a reboot with no server, a task starts again under its policy", async () => {
  await cluster.apply(networkPolicy("far", { podSelector: apps("far"), policyTypes: ["Egress"] }));
  await expect.poll(() => reachedBy("far", [outsider.address])).toEqual([]);
  const { host, docker } = machines[1];
  const { containerID } = (await cluster.task("far")).status;
  await cluster.server.stop();
  await agents.h2.stop("SIGKILL");
  await docker.run("kill", containerID);
  const [table] = /orchctl_policy_\w+/.exec(await host.run("nft", "list", "tables"));
  await host.run("nft", "delete", "table", "ip", table);
  await agents.h2.start();

  const [again] = await until("it runs again", async () => {
    const ids = await docker.containers("--filter", "name=far");
    return ids.length > 0 && ids;
  });
  const fetching = ["timeout", "2", "wget", "-qO-", `http://${outsider.address}/`];
  expect((await host.start(["docker", "exec", again, ...fetching]).done).stdout).toBe("");
  await cluster.server.start();
  await cluster.awaitNode("h2");
});

test("a node that cannot enforce policies gets no task that one selects", async () => {
  const [, { host }] = machines;
  await cluster.addNode(host, {
    name: "weak",
    flags: ["--no-manage-network", "--ingress-http", "127.0.0.1:81"],
  });
  const selected = task(
    "shy",
    { image: "busybox", command: "true", nodeName: "weak" },
    { labels: { app: "shy" } },
  );
  await cluster.apply([networkPolicy("shy", { podSelector: apps("shy") }), selected]);
  const why = await causeOf(cluster, "task/shy", "Unschedulable");
  expect(JSON.stringify(why)).toContain("unable to enforce NetworkPolicy shy");
  await cluster.ctl("delete", "networkpolicy/shy");
  await cluster.task("shy", "Completed");
});

test("a project's policies go when its file stops asking for them, and only then", async () => {
  const idle = (networks) => ({ image: "busybox", command: "true", networks });
  const apply = (second) =>
    cluster.apply({
      name: "pair",
      services: { a: idle(["x"]), b: idle([second]) },
      networks: { x: {}, y: {} },
    });
  const policies = () =>
    cluster.ctl("get", "networkpolicies", "-o", "jsonpath={.items[*].metadata.name}");
  await apply("y");
  await cluster.apply(await cluster.json("get", "task/pair-a"));
  expect(await policies()).toBe("pair-a pair-b");
  await apply("x");
  expect(await policies()).toBe("");
});

test("run --local cannot keep a project's networks apart, and says so", async () => {
  const step = (network) => ({ image: "busybox", command: "true", networks: [network] });
  const project = {
    name: "split",
    services: { a: step("x"), b: step("y") },
    networks: { x: {}, y: {} },
  };
  const [{ host }] = machines;
  const run = (...flags) =>
    host.orchctl([
      "run",
      "--local",
      "-f",
      host.file("compose.json", JSON.stringify(project)),
      ...flags,
    ]).done;
  expect(await run()).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("--accept-loss=networks"),
  });
  expect(await run("--accept-loss=networks")).toMatchObject({ code: 0 });
});
