import { existsSync, readFileSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { isRunning } from "../../controllers/node/runtime/process/table.ts";
import { Cluster, IDLE, secret, task, until, useLab } from "../support/lab.ts";

const lab = useLab();
const host = lab.local;
let cluster;
beforeAll(
  async () =>
    void (cluster = await Cluster.start(host, {
      flags: ["--capacity", "cpu=2,memory=1Gi,disk=1Gi"],
    })),
);

const logOf = (name, ...flags) =>
  until(`${name} has output`, () => cluster.ctl("logs", name, ...flags));
const counting = (name) =>
  `echo x >>${host.folder}/${name}; n=$(wc -l <${host.folder}/${name}); echo attempt $n`;

describe("restarts", () => {
  test("retries allow that many more attempts, and each attempt's log is kept", async () => {
    await cluster.apply(
      task("flaky", {
        command: `${counting("flaky")}; exit 3`,
        retries: 2,
        backoff: { initial: "50ms" },
      }),
    );
    expect((await cluster.task("flaky", "Failed")).status).toMatchObject({
      attempts: 3,
      exitCode: 3,
      reason: "Error",
    });
    expect(
      await Promise.all([
        logOf("flaky"),
        logOf("flaky", "--previous"),
        logOf("flaky", "--attempt", "1"),
      ]),
    ).toEqual(["attempt 3", "attempt 2", "attempt 1"]);
    await expect
      .poll(() => cluster.ctl("events", "--for", "task/flaky", "-o", "jsonpath={.items[*].count}"))
      .toBe("3");
  });

  test("OnFailure goes on until it succeeds, and logs -f follows it through", async () => {
    await cluster.apply(
      task("stubborn", {
        command: `${counting("stubborn")}; until [ -e ${host.folder}/go ]; do sleep 0.05; done; [ $n = 4 ]`,
        restartPolicy: "on-failure",
        backoff: { initial: "10ms" },
      }),
    );
    const follow = cluster.spawn(["logs", "-f", "stubborn"]);
    await follow.printed(/attempt 1/);
    host.file("go", "");
    expect(await follow.output()).toBe("attempt 1\nattempt 2\nattempt 3\nattempt 4\n");
    expect((await cluster.task("stubborn")).status.phase).toBe("Completed");
  });

  test("the first restart is immediate, and later ones wait as the task's back-off says", async () => {
    await cluster.apply(
      task("crash", {
        command: "exit 1",
        restartPolicy: "Always",
        backoff: { initial: "1h", max: "2h" },
      }),
    );
    const { status } = await cluster.task("crash", (each) => each.status.reason === "BackOff");
    expect(status.attempts).toBe(2);
    expect(
      Math.round(
        (Date.parse(status.nextAttemptAt) - Date.parse(status.history[1].finishedAt)) / 60_000,
      ),
    ).toBe(60);
    await cluster.ctl("stop", "task/crash");
    expect((await cluster.task("crash")).status).toMatchObject({ phase: "Stopped", attempts: 2 });
  });

  test("a timeout fails an attempt even if it then exits with 0", async () => {
    await cluster.apply(task("slow", { command: IDLE, timeout: "300ms", retries: 1 }));
    expect((await cluster.task("slow", "Failed")).status).toMatchObject({
      reason: "Timeout",
      attempts: 2,
    });
  });

  test("a stopped task stays stopped until it is restarted or changed", async () => {
    const manifest = (word) =>
      task("svc", { command: `echo ${word}; ${IDLE}`, restartPolicy: "Always" });
    await cluster.apply(manifest("one"), "--wait");
    await cluster.ctl("stop", "task/svc");
    expect(await cluster.apply(manifest("one"))).toBe("task/svc unchanged");
    expect((await cluster.task("svc")).status).toMatchObject({ phase: "Stopped", attempts: 1 });
    await cluster.ctl("restart", "task/svc", "--wait");
    await cluster.apply(manifest("two"), "--wait");
    expect([await logOf("svc"), (await cluster.task("svc")).status.attempts]).toEqual(["two", 3]);
    await cluster.ctl("delete", "task", "svc");
  });
});

describe("probes", () => {
  test("readiness follows its probe, and a dependent waits for it", async () => {
    const port = await host.freePort();
    const server = `require("http").createServer((q, r) => { r.statusCode = require("fs").existsSync("${host.folder}/warm") && q.headers.key === "v" ? 200 : 503; r.end() }).listen(${port})`;
    const readinessProbe = {
      httpGet: { port: "http", path: "/up", httpHeaders: [{ name: "Key", value: "v" }] },
      periodSeconds: 0.05,
      failureThreshold: 1,
      timeoutSeconds: 10,
    };
    await cluster.apply([
      task("api", {
        command: [process.execPath, "-e", server],
        ports: [{ name: "http", containerPort: port }],
        restartPolicy: "Always",
        startupProbe: { tcpSocket: { port }, periodSeconds: 0.05, failureThreshold: 1000 },
        readinessProbe,
      }),
      task("caller", { command: "true", dependsOn: [{ name: "api", when: "Ready" }] }),
    ]);
    expect(
      (await cluster.task("api", ({ status }) => status.reason === "NotReady")).status.message,
    ).toContain("GET /up on port http: answered 503");
    await cluster.task("caller", ({ status }) => status.reason === "WaitingForDependency");
    host.file("warm", "");
    await cluster.ctl("wait", "task/api", "--for", "condition=Ready");
    await cluster.task("caller", "Completed");
    await host.run("rm", "warm");
    await cluster.task("api", ({ status }) => !status.ready);
    await cluster.ctl("delete", "task/api");
  });

  test("a start-up probe holds liveness back, and fails an attempt that never starts", async () => {
    const failing = {
      exec: { command: "echo not yet; false" },
      periodSeconds: 0.05,
      timeoutSeconds: 10,
    };
    await cluster.apply(
      task("cold", {
        command: IDLE,
        startupProbe: { ...failing, failureThreshold: 4 },
        livenessProbe: { ...failing, failureThreshold: 1 },
      }),
    );
    expect((await cluster.task("cold", "Failed")).status).toMatchObject({
      reason: "StartupProbeFailed",
      message: expect.stringContaining("exit code 1: not yet"),
    });
  });
});

describe("a process", () => {
  test("gets a scratch folder and almost none of the agent's environment", async () => {
    await cluster.apply(
      task("plain", { command: 'ls -A; echo "${DOCKER_HOST-unset} $LANG $1"', args: ["arg"] }),
      "--wait",
    );
    expect(await logOf("plain")).toBe("unset C.UTF-8 arg");
  });

  test("finds its shell whatever PATH it sets", async () => {
    const spec = { command: "echo $PATH", env: { PATH: "/nowhere" } };
    await cluster.apply(task("pathless", spec), "--wait");
    expect(await logOf("pathless")).toBe("/nowhere");
  });

  test.each(["stop", "exit"])(
    "leaves no child behind after a %s, however the child hides",
    async (how) => {
      const children = `sleep 601 & echo $!; (trap '' TERM; exec sleep 601) & echo $!; setsid sleep 601 >/dev/null 2>&1 & echo $!; sleep 0.2; echo spawned`;
      await cluster.apply(
        task(`parent-${how}`, {
          command: `${children}; ${how === "stop" ? "wait" : ""}`,
          terminationGracePeriodSeconds: 0.5,
        }),
      );
      const pids = await until("it has children", async () =>
        /^([\d\n]+)\nspawned/.exec(await logOf(`parent-${how}`))[1].split("\n"),
      );
      await cluster.ctl(how === "stop" ? "stop" : "wait", `task/parent-${how}`);
      expect(pids).toHaveLength(3);
      await expect.poll(() => pids.filter((pid) => isRunning(pid, "sleep"))).toEqual([]);
    },
  );

  test("outlives its agent, which adopts it and learns the exit code that it missed", async () => {
    await cluster.apply([
      task("survivor", { command: `echo $$; ${IDLE}` }),
      task("quitter", {
        command: `echo $$; until [ -e ${host.folder}/quit ]; do sleep 0.05; done; exit 9`,
      }),
    ]);
    const [survivor, quitter] = await Promise.all([logOf("survivor"), logOf("quitter")]);
    await cluster.server.stop("SIGKILL");
    host.file("quit", "");
    await until("it has exited", () => !existsSync(`/proc/${quitter}`));
    await cluster.server.start();
    expect((await cluster.task("quitter", "Failed")).status).toMatchObject({
      exitCode: 9,
      attempts: 1,
    });
    expect(await logOf("survivor")).toBe(survivor);
    await cluster.ctl("stop", "survivor");
    expect(isRunning(survivor, "sleep")).toBe(false);
  });

  test("that is missing, or passes a limit, says so", async () => {
    await cluster.apply([
      task("absent", { command: ["no-such-program"] }),
      task("fat", {
        command: [
          process.execPath,
          "-e",
          "const b = Buffer.alloc(2e8, 1); setInterval(() => b, 100)",
        ],
        resources: { limits: { memory: "100Mi" } },
      }),
      task("hoarder", {
        command: `head -c 3000000 /dev/zero >big; ${IDLE}`,
        resources: { limits: { disk: "1Mi" } },
      }),
    ]);
    const statuses = await Promise.all(
      ["absent", "fat", "hoarder"].map(async (name) => (await cluster.task(name, "Failed")).status),
    );
    expect(statuses.map(({ reason }) => reason)).toEqual([
      "ExecutableNotFound",
      "OOMKilled",
      "DiskLimitExceeded",
    ]);
    expect(statuses[0].message).toMatch(/"no-such-program".*Install it/);
  });

  test("that writes 1 GB leaves a bounded log, and does not pass through the agent's memory", async () => {
    const peak = () =>
      Number(
        /VmHWM:\s+(\d+)/.exec(
          readFileSync(`/proc/${cluster.server.child.process.pid}/status`, "utf8"),
        )[1],
      ) * 1024;
    const before = peak();
    await cluster.apply(
      task("loud", { command: "yes $(printf %0100d 0) | head -c 1000000000; echo; echo last" }),
      "--wait",
    );
    expect(await logOf("loud", "--tail", "1")).toBe("last");
    expect(await logOf("loud")).toMatch(/^\[orchctl: this log passed 16 MiB/);
    expect(peak() - before).toBeLessThan(250e6);
  });

  test("can be entered, with input, an exit code and a terminal", async () => {
    await cluster.apply(
      task("shell", { command: IDLE, env: { WHO: "me" }, restartPolicy: "Always" }),
      "--wait",
    );
    const input = "x".repeat(3_000_000);
    expect(
      await cluster.spawn(
        ["exec", "-i", "shell", "--", "sh", "-c", "wc -c; echo $WHO >&2; exit 4"],
        { input },
      ).done,
    ).toEqual({ code: 4, stdout: "3000000\n", stderr: "me\n" });
    expect(await cluster.ctl("exec", "-t", "shell", "--", "tty")).toMatch(/^\/dev\//);
    expect(await cluster.try("exec", "shell", "--", "no-such-program")).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("no-such-program"),
    });
  });
});

describe("a task that cannot start says why", () => {
  test.each([
    [
      "memory",
      { resources: { requests: { memory: "4Gi" } } },
      "1 node short of memory (it needs 4Gi; the most free is 1Gi)",
    ],
    [
      "cpu",
      { resources: { requests: { cpu: 3 } } },
      "1 node short of CPU (it needs 3; the most free is 2)",
    ],
    [
      "disk",
      { resources: { limits: { disk: "2Gi" } } },
      "1 node short of disk (it needs 2Gi; the most free is 1Gi)",
    ],
    ["selector", { nodeSelector: { gpu: "yes" } }, "1 node without the label gpu=yes"],
    ["pin", { nodeName: "elsewhere" }, "there is no node named elsewhere"],
    ["docker", { image: "busybox" }, "Start Docker, or set DOCKER_HOST"],
    ["secret", { env: { A: "${{ secrets.absent.key }}" } }, "secret absent does not exist"],
  ])("%s", async (name, spec, message) => {
    await cluster.apply(task(`needs-${name}`, { command: "true", ...spec }));
    expect(
      (await cluster.task(`needs-${name}`, ({ status }) => status.message)).status.message,
    ).toContain(message);
  });

  test("and starts once the cause has gone", async () => {
    await cluster.apply([
      task("late-secret", { command: "true", env: { A: "${{ secrets.late.key }}" } }),
      task("late-label", { command: "true", nodeSelector: { late: "yes" } }),
    ]);
    await cluster.task("late-secret", ({ status }) => status.message?.includes("does not exist"));
    await cluster.task("late-label", ({ status }) => status.message?.includes("without the label"));
    await cluster.apply(secret("late", { other: "x" }));
    await cluster.task("late-secret", ({ status }) => status.message.includes("has no key key"));
    await cluster.apply(secret("late", { key: "x" }));
    await cluster.ctl("label", "node", "local", "late=yes");
    expect(
      await cluster.ctl("wait", "task/late-secret", "task/late-label", "--for", "phase=Completed"),
    ).toContain("condition met");
  });
});
