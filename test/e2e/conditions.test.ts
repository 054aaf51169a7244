import { readFileSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { Cluster, IDLE, pipeline, useLab } from "../support/lab.ts";
import { ended, phasesOf, runsOf } from "../support/runs.ts";

// Which steps run, and when: conditions, finally, computed matrices, locks, child Runs and retries.

const lab = useLab();
const host = lab.local;
let cluster;
beforeAll(async () => void (cluster = await Cluster.start(host)));

const output = (pair) => `echo '${pair}' >>"$ORCH_OUTPUT"`;
const gate = (name) => `until [ -e ${host.folder}/${name} ]; do sleep 0.05; done`;
const failsOnce = (name) =>
  `[ -e ${host.folder}/${name} ] || { touch ${host.folder}/${name}; exit 1; }`;
const logged = (file, word) => `echo ${word} >>${host.folder}/${file}`;
const linesOf = (file) => readFileSync(`${host.folder}/${file}`, "utf8").trim().split("\n");
const ALERT = { name: "alert", command: 'echo "$ORCH_RUN_RESULT: $ORCH_RUN_CAUSE"' };

async function run(name, spec) {
  await cluster.apply(pipeline(name, spec));
  return ended(cluster, `${name}-1`);
}

describe("if", () => {
  test("skips a step and what needs it, fails no Run, and is named by why and graph", async () => {
    const { phase } = await run("if", {
      variables: { TARGET: "staging" },
      tasks: [
        { name: "make-plan", command: output("changed=yes") },
        {
          name: "yes",
          dependsOn: ["make-plan"],
          if: 'tasks["make-plan"].outputs.changed == "yes" && run.number == 1',
          command: "true",
        },
        { name: "ship", if: 'vars.TARGET == "live"', command: "true" },
        { name: "after", dependsOn: ["ship"], command: "true" },
        {
          name: "anyway",
          dependsOn: [{ name: "ship", when: "Any" }],
          if: 'tasks.ship.result == "Skipped"',
          command: "true",
        },
      ],
    });
    expect([phase, await phasesOf(cluster, "if-1")]).toEqual([
      "Completed",
      {
        "make-plan": "Completed",
        yes: "Completed",
        ship: "ConditionFalse",
        after: "Skipped",
        anyway: "Completed",
      },
    ]);
    for (const words of [
      ["why", "run/if-1"],
      ["why", "if-1.ship"],
      ["graph", "run/if-1"],
    ]) {
      expect(await cluster.ctl(...words)).toContain('vars.TARGET == "live"');
    }
    await cluster.ctl("start", "if", "--var", "TARGET=live", "--wait");
    expect((await phasesOf(cluster, "if-2")).after).toBe("Completed");
  });

  test("with a misspelt name is refused, with its line", async () => {
    const file = host.file(
      "misspelt.yaml",
      "apiVersion: orchctl.dev/v1\nkind: Pipeline\nmetadata: { name: p }\nspec:\n  variables: { TARGET: a }\n  tasks:\n    - name: a\n      command: x\n      if: vars.TARGT == 'a'\n",
    );
    expect(await cluster.try("apply", "-f", file)).toMatchObject({
      code: 2,
      stderr: expect.stringMatching(/misspelt.yaml:9: .*there is no vars.TARGT.*TARGET/),
    });
  });

  test("that cannot be evaluated fails its step", async () => {
    const tasks = [
      { name: "a", command: "true" },
      { name: "b", dependsOn: ["a"], if: 'tasks.a.outputs.absent == "x"', command: "true" },
    ];
    expect((await run("unevaluated", { tasks })).phase).toBe("Failed");
    expect(await cluster.ctl("why", "run/unevaluated-1")).toMatch(
      /cannot\s+be\s+evaluated.*absent/s,
    );
  });
});

test.each([
  [undefined, "false\ntrue", "Completed"],
  ["sh", "false\ntrue", "Failed"],
  ["sh", "false | true", "Completed"],
  ["bash", "false | true", "Failed"],
])("under the shell %s, %j has %s", async (shell, command, phase) => {
  const name = `shell-${shell}-${command.length}`;
  expect((await run(name, { defaults: { shell }, tasks: [{ name: "a", command }] })).phase).toBe(
    phase,
  );
});

describe("finally", () => {
  test.each([
    ["success", {}, "true", "Completed", "Completed:"],
    ["failure", {}, "exit 3", "Failed", "Failed: a failed: it exited with code 3"],
    ["timeout", { timeout: "1s" }, IDLE, "Failed", "Failed: it ran past its timeout of 1s"],
  ])("runs after a %s, and is told of it", async (name, more, command, phase, said) => {
    const onFailure = { name: "on-failure", if: 'run.result == "Failed"', command: "true" };
    const status = await run(name, {
      ...more,
      tasks: [{ name: "a", command }],
      finally: [ALERT, onFailure],
    });
    expect([status.phase, await cluster.ctl("logs", `${name}-1.alert`)]).toEqual([phase, said]);
    expect((await phasesOf(cluster, `${name}-1`))["on-failure"]).toBe(
      phase === "Failed" ? "Completed" : "ConditionFalse",
    );
  });

  test("runs after a stop, until a second one", async () => {
    await cluster.apply(
      pipeline("stopped", {
        tasks: [{ name: "a", command: IDLE }],
        finally: [ALERT, { name: "slow", command: IDLE }],
      }),
    );
    await cluster.task("stopped-1.a", "Running");
    await cluster.ctl("stop", "run/stopped-1", "--no-wait");
    await cluster.task("stopped-1.alert", "Completed");
    await cluster.task("stopped-1.slow", "Running");
    await cluster.ctl("stop", "run/stopped-1");
    expect(await phasesOf(cluster, "stopped-1")).toEqual({
      a: "Stopped",
      alert: "Completed",
      slow: "Stopped",
    });
  });

  test("that fails spoils a Run, and is all that a retry repeats", async () => {
    const spec = {
      tasks: [{ name: "a", command: logged("spoilt", "a") }],
      finally: [{ name: "tidy", command: failsOnce("spoilt.once") }],
    };
    expect(await run("spoilt", spec)).toMatchObject({ phase: "Failed", message: "tidy failed" });
    await cluster.ctl("retry", "run/spoilt-1", "--wait");
    expect(linesOf("spoilt")).toEqual(["a"]);
  });

  describe("under run --local", () => {
    const start = (finals) => {
      const command = "trap 'echo goodbye; exit 0' TERM; echo started; sleep 600 & wait";
      const input = JSON.stringify(
        pipeline("local", { tasks: [{ name: "a", command }], finally: finals }),
      );
      return host.orchctl(["run", "--local", "-f", "-"], { input });
    };

    test("runs after Ctrl-C, and all output is shown", async () => {
      const child = start([ALERT]);
      await child.printed(/started/);
      const { code, stdout } = await child.stop("SIGINT");
      expect([code, stdout]).toEqual([130, expect.stringMatching(/goodbye\n\[alert\] Stopped/)]);
    });

    test("is cut short by a second Ctrl-C", async () => {
      const child = start([{ name: "slow", command: `sleep 0.4; echo tidying; ${IDLE}` }]);
      await child.printed(/started/);
      child.process.kill("SIGINT");
      await child.printed(/tidying/);
      expect((await child.stop("SIGINT")).code).toBe(130);
    });
  });
});

describe("a computed matrix", () => {
  const sharded = (plan, command) => ({
    tasks: [
      { name: "plan", command: plan },
      {
        name: "test",
        dependsOn: ["plan"],
        matrix: { SHARD: "${{ tasks.plan.outputs.shards }}", OS: ["x"] },
        command,
      },
      { name: "report", dependsOn: ["test"], command: "true" },
      { name: "rescue", dependsOn: [{ name: "test", when: "Failure" }], command: "true" },
    ],
  });

  test("makes a task for each value, which its followers all wait for", async () => {
    const spec = sharded(
      output('shards=["a", "b c", 3]'),
      `[ "$SHARD" != 3 ] || { sleep 0.5; ${failsOnce("shard")}; }; ${logged("shards", "$SHARD")}`,
    );
    expect((await run("shards", spec)).message).toBe("test (3, x) failed");
    expect(await phasesOf(cluster, "shards-1")).toMatchObject({
      "test.1": "Completed",
      report: "Skipped",
      rescue: "Completed",
    });
    await cluster.ctl("retry", "run/shards-1", "--wait");
    expect(linesOf("shards").toSorted()).toEqual(["3", "a", "b c"]);
    expect(await phasesOf(cluster, "shards-1")).toMatchObject({
      report: "Completed",
      rescue: "Skipped",
    });
  });

  test.each([
    ["[]", "Completed", "its matrix is empty"],
    ["a,b", "Failed", "its matrix needs a JSON list for SHARD, and got a,b"],
    [
      JSON.stringify(Array.from({ length: 5000 }, () => 1)),
      "Failed",
      "its matrix takes the Run past the limit of 5,000 tasks",
    ],
  ])("of no use, as in case %#, says why", async (list, phase, message) => {
    const name = `list-${list.length}`;
    expect((await run(name, sharded(output(`shards=${list}`), "true"))).phase).toBe(phase);
    expect((await cluster.json("get", `task/${name}-1.test.0`)).status.message).toBe(message);
  });
});

test("a lock has one holder at a time, in the order of asking, and any ending frees it", async () => {
  const locked = (name, command) =>
    pipeline(name, {
      tasks: [{ name: "ship", lock: "production", command: `${logged("lock", name)}; ${command}` }],
    });
  await cluster.apply(locked("holder", IDLE));
  await cluster.task("holder-1.ship", "Running");
  for (const name of ["zebra", "ant"]) {
    await cluster.apply(locked(name, `sleep 0.3; ${logged("lock", "end")}; exit 1`));
    await cluster.task(`${name}-1.ship`, ({ status }) => status.reason === "WaitingForLock");
  }
  expect(await cluster.ctl("why", "run/ant-1")).toContain("holder-1.ship");
  await cluster.server.restart("SIGKILL");
  await cluster.ctl("delete", "pipeline/holder");
  await ended(cluster, "ant-1");
  expect(linesOf("lock")).toEqual(["holder", "zebra", "end", "ant", "end"]);
});

describe("uses", () => {
  const pair = (name, command) => [
    pipeline(`${name}-child`, {
      trigger: "Manual",
      tasks: [
        { name: "first", command: logged(name, "first") },
        { name: "work", dependsOn: ["first"], command },
      ],
    }),
    pipeline(name, {
      variables: { NAME: "shop" },
      tasks: [
        {
          name: "docs",
          uses: { pipeline: `${name}-child`, variables: { SITE: "${{ vars.NAME }}" } },
        },
        {
          name: "tell",
          dependsOn: ["docs"],
          env: { URL: "${{ tasks.docs.outputs.url }}" },
          command: "echo $URL",
        },
      ],
    }),
  ];

  test("passes variables in, outputs out, and a retry down", async () => {
    await cluster.apply(
      pair("parent", `${failsOnce("parent.once")}; echo url=/$SITE >>$ORCH_OUTPUT`),
    );
    expect((await ended(cluster, "parent-1")).phase).toBe("Failed");
    expect(await cluster.ctl("why", "run/parent-1")).toContain("task/parent-child-1.work");
    await cluster.ctl("retry", "run/parent-1", "--wait");
    expect(await cluster.ctl("logs", "parent-1.tell")).toBe("/shop");
    expect([linesOf("parent"), await runsOf(cluster, "parent-child")]).toMatchObject([
      ["first"],
      { length: 1 },
    ]);
  });

  test("passes a stop down", async () => {
    await cluster.apply(pair("stopper", IDLE));
    await cluster.task("stopper-child-1.work", "Running");
    await cluster.ctl("stop", "run/stopper-1");
    expect((await ended(cluster, "stopper-child-1")).phase).toBe("Stopped");
  });

  test("in a cycle is refused", async () => {
    const using = (name, other) =>
      pipeline(name, { trigger: "Manual", tasks: [{ name: "a", uses: { pipeline: other } }] });
    await cluster.apply(using("ping", "pong"));
    await expect(cluster.apply(using("pong", "ping"))).rejects.toThrow(/pong -> ping -> pong/);
  });

  test("works under run --local, where the child is started by its parent alone", async () => {
    const input = JSON.stringify(pair("both", "echo url=/$SITE >>$ORCH_OUTPUT"));
    expect(await host.orchctl(["run", "--local", "-f", "-"], { input }).output()).toContain(
      "[tell] /shop",
    );
    expect(linesOf("both")).toEqual(["first"]);
  });
});

describe("a retry", () => {
  test("repeats what followed a repeated step, a service that it needs, and what fed that", async () => {
    const step = (name, dependsOn, command = "true") => ({
      name,
      dependsOn,
      command: `${logged("again", name)}; ${command}`,
    });
    const db = { name: "db", when: "Started" };
    await run("again", {
      tasks: [
        { name: "db", restartPolicy: "Always", command: IDLE },
        step("lint", [db]),
        step("migrate", [db]),
        step("test", ["migrate"], failsOnce("again.once")),
        step("destroy", [{ name: "test", when: "Any" }]),
      ],
    });
    await cluster.ctl("retry", "run/again-1", "--wait");
    expect(linesOf("again").slice(4)).toEqual(["migrate", "test", "destroy"]);
  });

  test("never displaces a newer Run", async () => {
    const command = `${failsOnce("replace.once")}; ${gate("replace.go")}`;
    await run("replace", { concurrencyPolicy: "Replace", tasks: [{ name: "a", command }] });
    await cluster.ctl("start", "replace");
    await cluster.task("replace-2.a", "Running");
    expect((await cluster.try("retry", "run/replace-1", "--wait")).stdout).toContain(
      "the newer replace-2 is going",
    );
    host.file("replace.go", "");
    expect((await ended(cluster, "replace-2")).phase).toBe("Completed");
  });
});

test("a service that never comes up fails its Run, with its output", async () => {
  const db = {
    name: "db",
    restartPolicy: "Always",
    backoff: { max: "200ms" },
    command: "echo bad config; exit 1",
    readinessProbe: { exec: { command: "false" } },
  };
  const tasks = [db, { name: "test", dependsOn: [{ name: "db", when: "Ready" }], command: "true" }];
  expect(await run("crash", { tasks })).toMatchObject({
    phase: "Failed",
    message: "service db keeps ending: it exited with code 1",
  });
  expect(await cluster.ctl("why", "run/crash-1")).toContain("│ bad config");
});

test("successes do not push out the last failed Run, and start --wait shows output", async () => {
  await run("kept", {
    keepRuns: 1,
    tasks: [{ name: "a", command: `${failsOnce("kept")}; echo hello` }],
  });
  for (let i = 0; i < 2; i++) {
    expect(await cluster.ctl("start", "kept", "--wait")).toContain("[a] hello");
  }
  await expect
    .poll(async () => (await runsOf(cluster, "kept")).map(({ spec }) => spec.number))
    .toEqual([1, 3]);
});

test("a command that is too long for the kernel is refused by name", async () => {
  await run("long", { tasks: [{ name: "a", command: `: ${"x".repeat(140_000)}` }] });
  expect((await cluster.json("get", "task/long-1.a")).status.message).toMatch(
    /its command is over Linux's limit of 128 KiB/,
  );
});

test("a service step may not share its lock with another step", async () => {
  const db = { name: "db", command: "sleep 9", restartPolicy: "Always", lock: "m" };
  const user = {
    name: "user",
    command: "true",
    dependsOn: [{ name: "db", when: "Started" }],
    lock: "m",
  };
  const { stderr } = await cluster.tryApply(pipeline("stuck", { tasks: [db, user] }));
  expect(stderr).toContain("would wait for this service for ever");
});
