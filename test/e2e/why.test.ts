import { beforeAll, describe, expect, test } from "vitest";
import {
  Cluster,
  configMap,
  deployment,
  IDLE,
  pipeline,
  secret,
  service,
  task,
  until,
  useLab,
} from "../support/lab.ts";
import { causeOf, titlesIn } from "../support/why.ts";

const lab = useLab();
let cluster;

beforeAll(async () => {
  cluster = await Cluster.start(lab.local);
});

const follow = ({ command }) => cluster.ctl(...command.split(" ").slice(1));
const HUGE = { requests: { memory: "4096Gi" } };

describe("names the cause", () => {
  test("no node fits, found through the steps that wait", async () => {
    await cluster.apply(
      pipeline("release", {
        tasks: [
          { name: "slow", command: IDLE },
          { name: "test", command: "true", resources: HUGE },
          { name: "ship", command: "true", dependsOn: ["slow", "test"] },
        ],
      }),
    );
    const why = await causeOf(cluster, "run/release-1", "Unschedulable");
    expect(titlesIn(why)).toEqual(["Run/release-1", "Task/release-1.ship", "Task/release-1.test"]);
    expect(why.state).toBe("Unhealthy");
    expect(why.chain[2].message).toMatch(
      /1 node short of memory \(it needs 4Ti; the most free is [\d.]+[MG]i\)/,
    );

    const text = await cluster.ctl("why", "pipeline/release");
    expect(text).toContain("└ task/release-1.ship waits for test");
    expect(text).toContain("resources.requests");
    expect(text.split("\n").filter((line) => line.length > 80)).toEqual([]);
    await cluster.ctl("stop", "run/release-1");
  });

  test("a missing dependency", async () => {
    await cluster.apply([
      task("migrate", { command: "true" }),
      task("api", { command: "true", dependsOn: ["migrat"] }),
    ]);
    const why = await causeOf(cluster, "api", "DependencyMissing");
    expect(why.chain[0].message).toMatch(/task migrat, which does not exist.*migrate/);
  });

  test("a dependency that can no longer be met", async () => {
    await cluster.apply([
      task("build", { command: "echo no compiler; exit 4" }),
      task("pack", { command: "true", dependsOn: ["build"] }),
      task("publish", { command: "true", dependsOn: ["pack"] }),
    ]);
    await cluster.task("publish", "Skipped");
    const why = await causeOf(cluster, "publish", "NonZeroExit");
    expect(titlesIn(why)).toEqual(["Task/publish", "Task/pack", "Task/build"]);
    expect(why.chain[0].reason).toBe("DependencyNotMet");
    expect(why.log.lines).toEqual(["no compiler"]);
  });

  test("a missing secret, and then a missing key", async () => {
    await cluster.apply(
      task("login", { command: "true", env: { P: "${{ secrets.db.password }}" } }),
    );
    const why = await causeOf(cluster, "login", "ConfigMissing");
    expect(why.chain[0].message).toContain("secret db does not exist");
    expect(why.next[0].command).toContain("orchctl create secret db");

    await cluster.apply(secret("db", { user: "app" }));
    await cluster.task("login", ({ status }) => status.message.includes("has no key"));
    const { chain, next } = await causeOf(cluster, "login", "ConfigMissing");
    expect(chain[0].message).toContain("secret db has no key password");
    expect(next[0].command).toBe("orchctl edit secret/db");
  });

  test("a crash loop, with its exit code, last lines and next try", async () => {
    const backoff = { initial: "10m", max: "10m" };
    await cluster.apply(
      deployment("worker", { command: "seq 20; echo no queue; exit 3", backoff }),
    );
    const why = await causeOf(cluster, "deployment/worker", "CrashLoop", ({ details }) =>
      /next try is in \d+m/.test(details[0]),
    );
    expect(why.chain[1].message).toBe("keeps failing: it exited with code 3");
    expect(why.log.lines).toEqual(["14", "15", "16", "17", "18", "19", "20", "no queue"]);
    expect(await follow(why.next[0])).toMatch(/^1\n[^]*no queue$/);
  });

  test("a failing probe, with what it answered", async () => {
    const port = await lab.local.freePort();
    const server = `require("http").createServer((_, r) => r.writeHead(503).end()).listen(${port}, "127.0.0.1")`;
    await cluster.apply(
      task("sick", {
        command: [process.execPath, "-e", server],
        restartPolicy: "Always",
        readinessProbe: { httpGet: { path: "/healthz", port }, periodSeconds: 0.2 },
      }),
    );
    await cluster.task("sick", ({ status }) => status.message.includes("503"));
    const why = await causeOf(cluster, "sick", "ProbeFailed");
    expect(why.chain[0].message).toMatch(/the readiness probe failed: .*503/);
  });

  test("a stalled rollout, and one that was rolled back", async () => {
    const web = (ready) =>
      deployment(
        "web",
        { command: IDLE, readinessProbe: { exec: { command: [ready] }, periodSeconds: 0.2 } },
        { progressDeadline: "2s" },
      );
    await cluster.apply(web("false"));
    const stalled = await causeOf(cluster, "deployment/web", "RolloutStalled");
    expect(stalled.chain[0].message).toMatch(
      /no progress within its deadline: .*readiness probe failed/,
    );

    await cluster.apply(web("true"));
    await causeOf(cluster, "deployment/web", "Ready");
    await cluster.apply(web("/bin/false"));
    const undone = await causeOf(cluster, "deployment/web", "RolledBack");
    expect(undone.chain[0].message).toMatch(/revision 3 was rolled back.*readiness probe failed/);
    await follow(undone.next[1]);
    await causeOf(cluster, "deployment/web", "Ready");
  });

  test("a Service that selects nothing", async () => {
    await cluster.apply([
      task("shop", { command: IDLE }, { labels: { tier: "shop" } }),
      service("shop", { selector: { tier: "shopp" }, ports: [{ port: 80 }] }),
    ]);
    const why = await causeOf(cluster, "service/shop", "NothingSelected");
    expect(why.chain[0].message).toBe("selects nothing: no task has tier=shopp");
    expect(why.details).toEqual(["Tasks here have tier=shop."]);

    const ports = [{ port: 80, targetPort: "http" }];
    await cluster.apply(service("shop", { selector: { tier: "shop" }, ports }));
    await causeOf(cluster, "service/shop", "PortMissing");
  });

  test("a pending approval, whose advice opens it", async () => {
    const tasks = [
      { name: "gate", approval: true },
      { name: "ship", command: "true", dependsOn: ["gate"] },
    ];
    await cluster.apply(pipeline("promote", { tasks }));
    const why = await causeOf(cluster, "run/promote-1", "AwaitingApproval");
    expect(why.state).toBe("NeedsApproval");
    await follow(why.next[0]);
    expect((await causeOf(cluster, "run/promote-1", "Completed")).state).toBe("Healthy");
  });

  test("a finalizer, on any kind", async () => {
    await cluster.apply(configMap("held", {}, { finalizers: ["example.com/backup"] }));
    await cluster.ctl("delete", "configmap/held", "--no-wait");
    const why = await causeOf(cluster, "configmap/held", "Finalizer");
    expect(why.chain[0].message).toContain("the finalizer example.com/backup");
    expect(await cluster.ctl("why")).toContain("configmap/held is being deleted");
    await follow(why.next[1]);
    expect((await cluster.try("why", "configmap/held")).stderr).toContain("not found");
  });
});

describe("with no argument", () => {
  test("lists each trouble once, and nothing that is well or past", async () => {
    await cluster.apply({
      apiVersion: "v1",
      kind: "Namespace",
      metadata: { name: "team", labels: { "orchctl.dev/host-access": "true" } },
    });
    const inTeam = ["-n", "team"];
    const troubles = async () => (await cluster.json("why", ...inTeam)).items;
    expect(await troubles()).toEqual([]);

    const steps = (command) => ({ tasks: [{ name: "a", command }] });
    await cluster.tryApply(
      [pipeline("mended", steps("false")), pipeline("broken", steps("false"))],
      "--wait",
      ...inTeam,
    );
    await cluster.apply(
      [pipeline("mended", steps("true")), task("fine", { command: "true" })],
      "--wait",
      ...inTeam,
    );
    await until(
      "the new Run is on record",
      async () =>
        (await cluster.json("get", "pipeline/mended", ...inTeam)).status.lastRun === "mended-2",
    );
    const [only, ...rest] = await troubles();
    expect([only.name, only.cause, rest]).toEqual(["broken-1", "NonZeroExit", []]);
    expect(only.next.at(-1).command).toBe("orchctl retry run/broken-1 -n team");
  });

  test("does not take a misspelt namespace for a healthy one", async () => {
    expect(await cluster.try("why", "-n", "taem")).toMatchObject({
      code: 1,
      stdout: "",
      stderr: expect.stringContaining("not found"),
    });
  });
});

describe("ends a command whose work failed", () => {
  const failing = pipeline("ci", {
    tasks: [{ name: "test", command: "echo expected 3; exit 1" }],
  });

  test("apply --wait, in the same words", async () => {
    const { code, stderr } = await cluster.tryApply(failing, "--wait");
    expect(code).toBe(1);
    expect(stderr).toContain("│ expected 3");
    expect(stderr.trim()).toBe(await cluster.ctl("why", "run/ci-1"));
  });

  test("apply --wait that times out", async () => {
    const stuck = task("stuck", { command: "true", dependsOn: ["nothing"] });
    await cluster.apply(stuck);
    await causeOf(cluster, "stuck", "DependencyMissing");
    const { code, stderr } = await cluster.tryApply(stuck, "--timeout", "2s");
    expect(code).toBe(1);
    expect(stderr).toContain("task/stuck waits for task nothing, which does not exist");
  });

  test("run --local, without commands for a cluster that has gone", async () => {
    const file = lab.local.file(
      "steps.json",
      JSON.stringify([{ id: "test", command: "echo expected 3; exit 1" }]),
    );
    const { code, stderr } = await lab.local.orchctl(["run", "--local", "-f", file]).done;
    expect(code).toBe(1);
    expect(stderr).toMatch(
      /run\/steps-1 failed at test\n.*exited with code 1\n[^]*│ expected 3\n$/,
    );
  });
});

test("escapes in a name, message or log cannot drive the terminal", async () => {
  const escapes = "\u001b]0;title\u0007\u001b[2J\u009b31m";
  await cluster.apply(
    pipeline("odd", {
      tasks: [
        {
          name: "a",
          displayName: `step${escapes}`,
          command: `printf '%s\\b\\n' "$E"; exit 1`,
          env: { E: `out${escapes}` },
        },
      ],
    }),
  );
  await cluster.apply(task("odder", { command: [`program${escapes}`] }));
  await causeOf(cluster, "run/odd-1", "NonZeroExit");
  await causeOf(cluster, "odder", "ExecutableNotFound");

  expect(await cluster.ctl("why")).toMatch(/step\\u001b[^]*program\\u001b/);
  const outputs = await Promise.all([
    cluster.ctl("why"),
    ...[[], ["-o", "json"]].map((flags) => cluster.ctl("why", "run/odd-1", ...flags)),
    ...["text", "dot", "mermaid", "json"].map((format) =>
      cluster.ctl("graph", "run/odd-1", "-o", format),
    ),
  ]);
  for (const output of outputs) expect(output).not.toMatch(/[^\P{Cc}\n]/u);
});
