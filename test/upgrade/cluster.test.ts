import { describe, expect, test } from "vitest";
import { BUILT_INS } from "../../api/objects/built-ins.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { ORCHCTL } from "../../hack/lab/host.ts";
import { buildRelease, RELEASES } from "../../hack/lab/releases.ts";
import {
  Cluster,
  configMap,
  deployment,
  Docker,
  IDLE,
  pipeline,
  secret,
  service,
  startEtcd,
  task,
  until,
  useLab,
  volume,
  WEB,
} from "../support/lab.ts";

const lab = useLab();
let hosts = 0;

async function machineWith(release) {
  const current = await lab.host(`h${++hosts}`);
  return {
    current,
    old: current.withOrchctl(process.execPath, `${await buildRelease(release)}/dist/orchctl.js`),
  };
}

const GREETINGS = {
  apiVersion: "apiextensions.k8s.io/v1",
  kind: "CustomResourceDefinition",
  metadata: { name: "greetings.example.com" },
  spec: {
    group: "example.com",
    scope: "Namespaced",
    names: { kind: "Greeting", plural: "greetings" },
    versions: [
      {
        name: "v1",
        served: true,
        storage: true,
        schema: {
          openAPIV3Schema: { type: "object", "x-kubernetes-preserve-unknown-fields": true },
        },
      },
    ],
  },
};

/** What users wrote and what came of it, without what changes whenever a server starts. */
async function contentsOf({ client }) {
  const kinds = BUILT_INS.filter(
    ({ kind }) => !["Lease", "Event", "Node", "ClusterRole"].includes(kind),
  );
  const greetings = { apiVersion: "example.com/v1", plural: "greetings", namespaced: true };
  // An earlier release lacks some kinds.
  const lists = await Promise.all(
    [...kinds, greetings].map((kind) => ignoreErrors<any>(["NotFound"], client.list(kind))),
  );
  return lists.flatMap((list) =>
    (list?.items ?? []).map((object) => ({
      ...object,
      metadata: { ...object.metadata, resourceVersion: undefined },
    })),
  );
}

describe.each(RELEASES)("from %s", { timeout: 600_000 }, (release) => {
  test.each(["SQLite", "etcd"])(
    "on %s, data opens whole, and what runs is adopted and finishes",
    async (store) => {
      const { current, old } = await machineWith(release);
      const docker = await Docker.on(current);
      const [etcd] = store === "etcd" ? await startEtcd([current]) : [];
      const flags = etcd ? ["--etcd", etcd.url] : [];
      const before = await Cluster.start(old, { flags });
      const go = `${current.folder}/go`;
      const mounted = {
        volumes: [{ name: "d", volume: { name: "data" } }],
        volumeMounts: [{ name: "d", mountPath: "/d" }],
      };
      await before.apply(
        [
          GREETINGS,
          {
            apiVersion: "example.com/v1",
            kind: "Greeting",
            metadata: { name: "g" },
            text: "héllo",
          },
          secret("db", { password: "plain-as-day" }),
          configMap("c", { a: "b" }),
          volume("data", {}),
          service("web", {
            type: "NodePort",
            ports: [{ port: 80, targetPort: 8080, nodePort: 30_080 }],
          }),
          deployment("web", {
            image: "busybox",
            command: `echo start >>/d/starts; ${WEB}`,
            ...mounted,
            envFrom: [{ secretRef: { name: "db" } }],
          }),
          task("process", {
            command: `echo $$; trap 'echo bye; exit 0' TERM; sleep 600 & wait`,
            restartPolicy: "Always",
          }),
          task("done", { command: "echo kept" }),
        ],
        "--wait",
      );
      await before.apply(
        pipeline("half", {
          tasks: [
            {
              name: "a",
              command: 'mkdir out; echo built >out/é; echo tag=1 >"$ORCH_OUTPUT"',
              artifacts: [{ name: "out", path: "out" }],
            },
            {
              name: "b",
              dependsOn: ["a"],
              command: `echo before; until [ -e ${go} ]; do sleep 0.1; done; echo after`,
            },
            {
              name: "c",
              dependsOn: ["b"],
              image: "busybox",
              env: { TAG: "${{ tasks.a.outputs.tag }}" },
              fetch: [{ from: "a", name: "out" }],
              command: "cat out/é; echo $TAG",
            },
          ],
        }),
      );
      await before
        .spawn(["object", "put", "note", "--pipeline", "half"], { input: "stored" })
        .output();
      await before.task("half-1.b", "Running");
      await before.task("half-1.c", ({ status }) => status.reason === "WaitingForDependency");
      await until(
        "the Run has counted",
        async () => (await before.json("get", "run/half-1")).status.completed === 1,
      );
      await until(
        "logs are saved",
        async () =>
          (await current.run("sh", "-c", `ls ${before.server.dataDir}/blobs/*/logs/1`)).split("\n")
            .length === 2,
      );
      const web = () => docker.containers("--filter", "name=orchctl-web");
      const [pid, containers, contents] = [
        await before.ctl("logs", "process"),
        await web(),
        await contentsOf(before),
      ];
      await before.ctl("backup", "old.backup");
      await before.server.stop();

      const { dataDir } = before.server;
      const cluster = await Cluster.start(current, { flags, dataDir, port: before.port });
      expect(await contentsOf(cluster)).toEqual(contents);
      current.file("go", "");
      await cluster.ctl("wait", "run/half-1", "--timeout", "60s");
      expect([
        await cluster.ctl("logs", "half-1.b"),
        await cluster.ctl("logs", "half-1.c"),
      ]).toEqual(["before\nafter", "built\n1"]);
      expect([await cluster.ctl("logs", "process"), await web()]).toEqual([pid, containers]);
      expect(new Set((await cluster.tasks()).map(({ status }) => status.attempts))).toEqual(
        new Set([1]),
      );
      await expect
        .poll(() => current.run("busybox", "wget", "-qO-", "http://127.0.0.1:30080"))
        .toBe("from the image");
      const [node] = (await cluster.json("get", "nodes")).items;
      expect(node.status.conditions).toContainEqual(
        expect.objectContaining({ type: "NetworkReady", status: "True", reason: "Managed" }),
      );
      await cluster.apply(task("caller", { image: "busybox", command: "wget -qO- http://web/" }));
      await cluster.task("caller", "Completed");

      await cluster.ctl("stop", "task/process");
      expect((await cluster.task("process", "Stopped")).status.exitCode).toBe(0);
      expect(await cluster.ctl("logs", "process")).toBe(`${pid}\nbye`);
      await cluster.ctl("rollout", "restart", "deployment/web");
      await cluster.ctl("rollout", "status", "deployment/web");
      expect(await docker.run("exec", ...(await web()), "cat", "/d/starts")).toBe("start\nstart");
      await cluster.server.stop();

      const elsewhere = etcd ? [...flags, "--etcd-prefix", "/restored"] : [];
      await current
        .orchctl(["restore", "old.backup", "--data-dir", "restored", ...elsewhere])
        .output();
      const restored = await Cluster.start(current, {
        flags: [...elsewhere, "--no-agent", "--controllers", "none"],
        dataDir: `${current.folder}/restored`,
      });
      expect((await contentsOf(restored)).filter(({ kind }) => kind !== "Token")).toEqual(
        contents.filter(({ kind }) => kind !== "Token"),
      );
      expect([
        await restored.ctl("logs", "done"),
        await restored.ctl("object", "get", "note", "--pipeline", "half"),
      ]).toEqual(["kept", "stored"]);
      await restored.server.stop();
      await etcd?.stop();
    },
  );

  test("its agent and its command line work with this server, and the agent's upgrade restarts nothing", async () => {
    const { current, old } = await machineWith(release);
    const cluster = await Cluster.start(current, { flags: ["--no-agent"] });
    const agent = await cluster.addNode(old);
    const oldCtl = (args, input?) =>
      old.orchctl(args, { input, env: { ORCHCTL_CONFIG: cluster.kubeconfig } }).output();

    expect(
      await oldCtl(["run", "-f", `${await buildRelease(release)}/manifests/hello.yaml`]),
    ).toContain("[ship]");
    await oldCtl(
      ["apply", "-f", "-", "--wait"],
      JSON.stringify(deployment("d", { command: `echo $$; ${IDLE}` })),
    );
    const [{ metadata }] = await cluster.tasks("app=d");
    expect(await oldCtl(["exec", metadata.name, "--", "echo", "in"])).toBe("in\n");
    for (const args of [
      ["get", "all"],
      ["describe", "node", current.name],
      ["why"],
      ["top", "nodes"],
      ["graph", "run/hello-1"],
      ["backup", "by-old.backup"],
    ]) {
      expect(await oldCtl(args)).not.toBe("");
    }

    const pid = await cluster.ctl("logs", metadata.name);
    agent.host = current;
    await agent.restart();
    expect(await until("it is back", () => cluster.ctl("logs", metadata.name))).toBe(pid);
    expect((await cluster.task(metadata.name)).status).toMatchObject({
      phase: "Running",
      attempts: 1,
    });
    await agent.stop();
    await cluster.server.stop();
  });

  test("what it stored past today's limits keeps working, or can at least be deleted", async () => {
    const { current, old } = await machineWith(release);
    const before = await Cluster.start(old, { flags: ["--no-agent", "--controllers", "node"] });
    const env = Object.fromEntries(
      Array.from({ length: 10 }, (_, i) => [`E${i}`, "x".repeat(20_000)]),
    );
    const copies = (count) => ({
      tasks: [
        {
          name: "s",
          image: "busybox",
          env,
          matrix: { N: Array.from({ length: count }, (_, i) => String(i)) },
        },
      ],
    });
    const balancer = service("lb", { type: "LoadBalancer", ports: [{ port: before.port }] });
    await before.apply([
      pipeline("huge", copies(5000)),
      pipeline("large", copies(400)),
      deployment("huge", { image: "busybox", env }, { replicas: 5000 }),
      balancer,
    ]);
    await before.server.stop();

    const small = current.withOrchctl(process.execPath, "--max-old-space-size=512", ORCHCTL);
    const cluster = await Cluster.start(small, {
      dataDir: before.server.dataDir,
      port: before.port,
    });
    const messageOf = (target) => cluster.ctl("get", target, "-o", "jsonpath={.status.message}");
    for (const target of ["pipeline/huge", "deployment/huge"]) {
      await expect.poll(() => messageOf(target)).toContain("limit of 64 MiB");
    }
    await until(
      "the large one runs",
      async () => (await cluster.json("get", "run/large-1")).status.total === 400,
    );
    await cluster.apply({ ...balancer, spec: { ...balancer.spec, sessionAffinity: "ClientIP" } });
    await cluster.ctl("scale", "deployment/huge", "--replicas", "1");
    await cluster.ctl("delete", "pipeline/huge", "pipeline/large", "deployment/huge");
    expect((await cluster.server.stop()).code).toBe(0);
  });
});
