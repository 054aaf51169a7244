import { createHmac } from "node:crypto";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { Runs } from "../../api/objects/run.ts";
import { Tasks } from "../../api/objects/task.ts";
import { ORCHCTL } from "../../hack/lab/host.ts";
import { api } from "../support/http.ts";
import { Cluster, configMap, IDLE, pipeline, secret, until, useLab } from "../support/lab.ts";

const lab = useLab();
const host = lab.local;
let cluster;
beforeAll(async () => void (cluster = await Cluster.start(host)));

const HOSTILE = `$(touch ${host.folder}/pwned) \`id\` "q" 'q'\nsecond line \${{ secrets.db.password }} $HOME`;
const ORCH = `${process.execPath} ${ORCHCTL}`;
const gate = (name) => `until [ -e ${host.folder}/${name} ]; do sleep 0.05; done`;
const phases = async (run) =>
  Object.fromEntries(
    (await cluster.tasks(`orchctl.dev/run=${run}`)).map(({ metadata, status }) => [
      metadata.name.slice(run.length + 1),
      status.phase,
    ]),
  );
const runsOf = async (name) =>
  Object.fromEntries(
    (await cluster.client.list(Runs, { labelSelector: `orchctl.dev/pipeline=${name}` })).items.map(
      ({ metadata, status }) => [metadata.name, status.phase],
    ),
  );
const ended = async (run) => {
  await cluster.try("wait", `run/${run}`);
  return (await cluster.json("get", `run/${run}`)).status;
};

describe("shape", () => {
  test("independent steps run together, and the same spec again starts nothing", async () => {
    const meet = (name, other) => ({
      name,
      command: `touch ${host.folder}/${name}; ${gate(other)}`,
    });
    const manifest = pipeline("pair", { tasks: [meet("left", "right"), meet("right", "left")] });
    expect(await cluster.apply(manifest, "--wait")).toMatch(/run\/pair-1 completed/);
    expect(await cluster.apply(manifest, "--wait")).toMatch(/unchanged\nrun\/pair-1 completed/);
  });

  test("parallelism 1 runs steps one at a time, in file order as far as dependencies allow", async () => {
    const step = (name, more = {}) => ({
      name,
      command: `printf '(${name}' >>${host.folder}/order; sleep 0.05; printf ')' >>${host.folder}/order`,
      ...more,
    });
    const tasks = [
      step("z"),
      step("late", { dependsOn: ["m"] }),
      step("skipped", { dependsOn: [{ name: "z", when: "Failure" }] }),
      step("after", { dependsOn: [{ name: "skipped", when: "Any" }] }),
      step("m", { resources: { requests: { cpu: "1m" } } }),
      step("a"),
    ];
    await cluster.apply(pipeline("serial", { parallelism: 1, tasks }), "--wait");
    expect(readFileSync(`${host.folder}/order`, "utf8")).toBe("(z)(after)(m)(late)(a)");
  });

  test("a failure skips what needed success, and runs its handlers", async () => {
    const step = (name, on, when) => ({ name, command: "true", dependsOn: [{ name: on, when }] });
    const tasks = [
      { name: "bad", command: "false" },
      step("next", "bad", "Success"),
      step("deeper", "next", "Success"),
      step("alert", "bad", "Failure"),
      step("tidy", "deeper", "Any"),
      step("unneeded", "alert", "Failure"),
    ];
    expect(await cluster.tryApply(pipeline("sad", { tasks }), "--wait")).toMatchObject({
      code: 1,
      stdout: expect.stringContaining("run/sad-1 failed: bad failed"),
    });
    expect(await phases("sad-1")).toEqual({
      bad: "Failed",
      next: "Skipped",
      deeper: "Skipped",
      alert: "Completed",
      tidy: "Completed",
      unneeded: "Skipped",
    });
  });

  test("allowFailure fails neither the Run nor what follows", async () => {
    await cluster.apply(
      pipeline("lenient", {
        tasks: [
          { name: "lint", command: "false", allowFailure: true },
          { name: "ship", command: "true", dependsOn: ["lint"] },
        ],
      }),
      "--wait",
    );
    expect(await phases("lenient-1")).toEqual({ lint: "Failed", ship: "Completed" });
  });

  test("one failed copy fails a matrix as a whole", async () => {
    const tasks = [
      { name: "test", matrix: { N: ["1", "2"] }, command: "[ $N = 1 ]" },
      { name: "ship", command: "true", dependsOn: ["test"] },
      { name: "alert", command: "true", dependsOn: [{ name: "test", when: "Failure" }] },
    ];
    await cluster.tryApply(pipeline("grid", { tasks }), "--wait");
    expect(await phases("grid-1")).toEqual({
      "test.0": "Completed",
      "test.1": "Failed",
      ship: "Skipped",
      alert: "Completed",
    });
  });

  test("a gate waits for approve, and records who gave it", async () => {
    await cluster.apply(
      pipeline("gated", {
        tasks: [
          { name: "sign-off", approval: true },
          { name: "ship", command: "true", dependsOn: ["sign-off"] },
        ],
      }),
    );
    await cluster.task("gated-1.sign-off", ({ status }) => status.reason === "AwaitingApproval");
    await cluster.ctl("approve", "run/gated-1");
    expect((await ended("gated-1")).phase).toBe("Completed");
    expect((await cluster.task("gated-1.sign-off")).status.message).toBe("approved by admin");
  });

  test("a default image does not turn a gate into a container", async () => {
    const tasks = [{ name: "sign-off", approval: true }];
    await cluster.apply(pipeline("bare", { defaults: { image: "busybox" }, tasks }));
    expect((await cluster.task("bare-1.sign-off")).spec).toEqual({ approval: true });
  });

  test("a deadline fails the Run and stops its tasks", async () => {
    await cluster.apply(
      pipeline("late", {
        timeout: "500ms",
        tasks: [
          { name: "a", command: IDLE },
          { name: "b", command: "true", dependsOn: [{ name: "a", when: "Any" }] },
        ],
      }),
    );
    expect(await ended("late-1")).toMatchObject({ phase: "Failed", reason: "DeadlineExceeded" });
    expect(await phases("late-1")).toEqual({ a: "Stopped", b: "Stopped" });
  });

  test("a service that steps depend on takes no turn of theirs, and is stopped when they are done", async () => {
    await cluster.apply(
      pipeline("helped", {
        parallelism: 1,
        tasks: [
          { name: "db", command: IDLE, restartPolicy: "Always" },
          { name: "test", command: "true", dependsOn: [{ name: "db", when: "Ready" }] },
        ],
      }),
      "--wait",
    );
    expect(await phases("helped-1")).toEqual({ db: "Stopped", test: "Completed" });
  });
});

describe("configuration", () => {
  beforeAll(() =>
    cluster.apply([
      secret("db", { password: "hunter2-hunter2" }),
      configMap("site", { region: "eu" }),
    ]),
  );

  test("variables win in the stated order, and describe says where each came from", async () => {
    await cluster.apply(
      pipeline("layers", {
        trigger: "Manual",
        variables: {
          A: "default",
          B: "default",
          C: "default",
          D: "default",
          ORCH_TASK_IMAGE: "mine",
        },
        env: { A: "pipeline", B: "pipeline", P: "${{ secrets.db.password }}" },
        defaults: { env: { R: "${{ config.site.region }}" }, timeout: "1m" },
        tasks: [
          {
            name: "show",
            env: { A: "task" },
            command:
              "echo $A $B $C $D $R $ORCH_TASK_IMAGE $ORCH_PIPELINE_ID $ORCH_RUN_ID $ORCH_TASK_ID",
          },
        ],
      }),
    );
    const { stderr } = await cluster.try(
      "start",
      "layers",
      "--var",
      "B=run",
      "--var",
      "C=run",
      "--wait",
    );
    expect(stderr.match(/^warning: .*/gm)).toEqual([
      "warning: variable B is overridden by the pipeline's env",
    ]);
    expect(await cluster.ctl("logs", "run/layers-1")).toBe(
      "[show] task pipeline run default eu mine layers layers-1 show",
    );
    const described = await cluster.ctl("describe", "task/layers-1.show");
    for (const row of [
      /A +task +task env/,
      /B +pipeline +pipeline env/,
      /C +run +run variables/,
      /D +default +pipeline variables/,
      /P +.*\(hidden\) +pipeline env/,
      /timeout: 1m/,
    ]) {
      expect(described).toMatch(row);
    }
  });

  test("a secret is masked, also in pieces, and reaches no object, saved log or audit line", async () => {
    const command =
      'printf %.6s "$P"; sleep 0.3; echo "${P#??????} and $P"; echo "leak=$P" >>$ORCH_OUTPUT';
    const { stdout } = await cluster.spawn(["run", "-f", "-"], {
      input: JSON.stringify(
        pipeline("leaky", {
          tasks: [{ name: "a", env: { P: "${{ secrets.db.password }}" }, command }],
        }),
      ),
    }).done;
    expect(stdout).toContain("[a] *** and ***\n");
    const { metadata } = await cluster.task("leaky-1.a");
    await until("the log is saved", () =>
      existsSync(`${cluster.server.dataDir}/blobs/${metadata.uid}/logs/1`),
    );
    expect(await cluster.ctl("get", "tasks,runs,events", "-o", "json")).not.toContain("hunter2");
    const found = await host.start([
      "sh",
      "-c",
      `cd ${cluster.server.dataDir}; grep -rlE 'hunter2|${btoa("hunter2-hunter2")}' store.db* blobs audit.log`,
    ]).done;
    expect(found).toMatchObject({ code: 1, stdout: "" });
  });

  test("a secret of several lines is not cut into outputs that give it away", async () => {
    await cluster.apply([
      secret("pem", { key: "first-line\nsecond=line" }),
      pipeline("cut", {
        tasks: [
          { name: "a", env: { K: "${{ secrets.pem.key }}" }, command: 'echo "k=$K" >$ORCH_OUTPUT' },
        ],
      }),
    ]);
    await ended("cut-1");
    expect((await cluster.task("cut-1.a")).status.outputs).toEqual({ k: "***" });
  });

  test("a variable that no step could be given is refused before a Run is made", async () => {
    const tasks = [{ name: "a", command: "true" }];
    await cluster.apply(pipeline("picky", { trigger: "Manual", tasks }));
    expect((await cluster.try("start", "picky", "--var", "a.b=1")).stderr).toContain("a.b");
    expect(await runsOf("picky")).toEqual({});
  });

  test("artifacts may come from defaults, and a file may be fetched into a folder", async () => {
    const fetch = [".", "in/"].map((path) => ({ from: "a", name: "out", path }));
    await cluster.apply(
      pipeline("handed", {
        defaults: { artifacts: [{ name: "out", path: "out.txt" }] },
        tasks: [
          { name: "a", command: "printf x >out.txt" },
          { name: "b", dependsOn: ["a"], fetch, command: "cat out.txt in/out.txt" },
        ],
      }),
      "--wait",
    );
    expect(await cluster.ctl("logs", "handed-1.b")).toBe("xx");
  });

  test("an output reaches the next step unchanged, and runs nothing", async () => {
    const write = `{ echo 'text<<END'; cat ${host.file("hostile", HOSTILE)}; printf '\\nEND\\n'; } >>$ORCH_OUTPUT`;
    await cluster.apply(
      pipeline("relay", {
        tasks: [
          { name: "a", command: write },
          {
            name: "b",
            dependsOn: ["a"],
            env: { TEXT: "${{ tasks.a.outputs.text }}" },
            command: 'printf %s "$TEXT"',
          },
        ],
      }),
      "--wait",
    );
    expect(await cluster.ctl("logs", "relay-1.b")).toBe(HOSTILE);
    expect(existsSync(`${host.folder}/pwned`)).toBe(false);
  });

  test.each([
    [
      "unwritten",
      "true",
      "b",
      /\$\{\{ tasks\.a\.outputs\.k \}\} cannot be resolved: step a wrote no output k/,
    ],
    [
      "oversized",
      "{ printf k=; head -c 70000 /dev/zero | tr '\\0' x; } >$ORCH_OUTPUT",
      "a",
      /limit of 64 KiB/,
    ],
    ["malformed", "echo nonsense >$ORCH_OUTPUT", "a", /line 1 is neither/],
  ])("an output that is %s fails its task by name", async (name, command, step, message) => {
    await cluster.apply(
      pipeline(name, {
        tasks: [
          { name: "a", command },
          { name: "b", dependsOn: ["a"], env: { K: "${{ tasks.a.outputs.k }}" }, command: "true" },
        ],
      }),
    );
    expect((await cluster.task(`${name}-1.${step}`, "Failed")).status.message).toMatch(message);
  });

  test("a task's token is good for its own pipeline only, and dies with the Run", async () => {
    const command = `${ORCH} object put build 42 && ${ORCH} object put --run -- note "this run" && printf %s "$ORCH_API_TOKEN" >${host.folder}/token; ${gate("checked")}`;
    await cluster.apply(
      pipeline("self", {
        tasks: [
          { name: "a", injectApiToken: true, command },
          {
            name: "b",
            dependsOn: ["a"],
            env: { X: "${{ objects.build }}/${{ objects.note }}" },
            command: "echo $X",
          },
        ],
      }),
    );
    const token = await until("it has its token", () =>
      readFileSync(`${host.folder}/token`, "utf8"),
    );
    const status = async (path) => (await api(cluster, "GET", path, { token })).status;
    const ours = "/apis/orchctl.dev/v1/namespaces/default";
    expect(
      await Promise.all(
        [
          `${ours}/pipelines/self`,
          `${ours}/tasks/self-1.a`,
          `${ours}/pipelines/pair`,
          `${ours}/pipelines/pair/objects`,
          `${ours}/tasks`,
          "/api/v1/namespaces/default/secrets/db",
        ].map(status),
      ),
    ).toEqual([200, 200, 403, 403, 403, 403]);
    host.file("checked", "");
    await ended("self-1");
    expect(await cluster.ctl("logs", "self-1.b")).toBe("42/this run");
    expect(await status(`${ours}/pipelines/self`)).toBe(401);

    expect(await cluster.ctl("object", "list", "--pipeline", "self")).toMatch(/build +2$/);
    expect(await cluster.ctl("object", "get", "note", "--run", "self-1")).toBe("this run");
    await cluster.ctl("object", "delete", "build", "--pipeline", "self");
    expect((await cluster.try("object", "get", "build", "--pipeline", "self")).code).toBe(1);
  });
});

describe("triggers", () => {
  const hook = (name, body, headers) =>
    api(cluster, "POST", `/hooks/default/${name}`, { token: null, body, headers });
  const hooked = (name, auth) =>
    pipeline(name, {
      trigger: "Manual",
      webhook: {
        auth,
        secret: { name: "hook", key: "key" },
        variables: { TEXT: "commit.message" },
      },
      tasks: [{ name: "a", command: 'printf %s "$TEXT${OTHER-}"' }],
    });

  test.each([
    ["Bearer", (key) => ({ authorization: `Bearer ${key}` })],
    [
      "HMAC",
      (key, body) => ({
        "x-hub-signature-256": `sha256=${createHmac("sha256", key).update(body).digest("hex")}`,
      }),
    ],
  ])(
    "a %s webhook needs its secret, and passes on only the declared fields, unchanged",
    async (auth, sign) => {
      const name = auth.toLowerCase();
      await cluster.apply([secret("hook", { key: "open-sesame" }), hooked(name, auth)]);
      const body = JSON.stringify({ commit: { message: HOSTILE }, OTHER: "undeclared" });
      expect([
        (await hook(name, body, {})).status,
        (await hook(name, body, sign("wrong", body))).status,
        (await hook("absent", body, sign("open-sesame", body))).status,
      ]).toEqual([401, 401, 401]);
      expect((await hook(name, body, sign("open-sesame", body))).json()).toEqual({
        run: `${name}-1`,
      });
      await ended(`${name}-1`);
      expect(await cluster.ctl("logs", `${name}-1.a`)).toBe(HOSTILE);
      expect(existsSync(`${host.folder}/pwned`)).toBe(false);
    },
  );

  test.each([
    ["Allow", { "allow-1": "Running", "allow-2": "Running" }, 0],
    ["Queue", { "queue-1": "Running", "queue-2": "Pending" }, 0],
    ["Skip", { "skip-1": "Running" }, 1],
    ["Replace", { "replace-1": "Stopped", "replace-2": "Running" }, 0],
  ])("concurrencyPolicy %s", async (concurrencyPolicy, expected, code) => {
    const name = concurrencyPolicy.toLowerCase();
    await cluster.apply(
      pipeline(name, {
        concurrencyPolicy,
        tasks: [{ name: "a", command: gate(`${name}-may-end`) }],
      }),
    );
    await cluster.task(`${name}-1.a`, "Running");
    expect((await cluster.try("start", name)).code).toBe(code);
    await expect.poll(() => runsOf(name)).toEqual(expected);
    host.file(`${name}-may-end`, "");
    expect((await ended(Object.keys(expected).at(-1))).phase).toBe("Completed");
  });

  test("a schedule starts Runs until it is suspended, and keepRuns removes old ones with their tasks and data", async () => {
    const spec = {
      schedule: "1s",
      keepRuns: 1,
      workspace: true,
      tasks: [{ name: "a", command: "echo tick | tee file" }],
    };
    await cluster.apply(pipeline("ticker", spec));
    const { metadata } = await cluster.task("ticker-1.a");
    await cluster.task("ticker-3.a");
    await cluster.apply(pipeline("ticker", { ...spec, suspend: true }));
    await expect.poll(async () => Object.values(await runsOf("ticker"))).toEqual(["Completed"]);
    await expect
      .poll(async () => (await cluster.tasks("orchctl.dev/pipeline=ticker")).length)
      .toBe(1);
    await expect.poll(() => readdirSync(`${cluster.server.dataDir}/agent/volumes`).length).toBe(1);
    expect(existsSync(`${cluster.server.dataDir}/blobs/${metadata.uid}`)).toBe(false);
    expect((await cluster.json("get", "pipeline/ticker")).status.nextRunAt).toBeUndefined();
  });
});

describe("history", () => {
  test("Runs are numbered on from those that an earlier Pipeline of the name left", async () => {
    const manifest = pipeline("heir", { tasks: [{ name: "a", command: "true" }] });
    await cluster.apply(manifest, "--wait");
    await cluster.ctl("delete", "pipeline/heir", "--cascade", "orphan");
    expect(await cluster.apply(manifest, "--wait")).toContain("run/heir-2 completed");
  });

  test("a retried Run that waits its turn can be stopped", async () => {
    const tasks = [{ name: "a", command: `[ $ORCH_RUN_ID != turn-1 ] || exit 1; ${IDLE}` }];
    await cluster.tryApply(pipeline("turn", { concurrencyPolicy: "Queue", tasks }), "--wait");
    await cluster.ctl("start", "turn");
    await cluster.task("turn-2.a", "Running");
    await cluster.ctl("retry", "run/turn-1");
    await cluster.ctl("stop", "run/turn-1");
    expect(await runsOf("turn")).toEqual({ "turn-1": "Stopped", "turn-2": "Running" });
    await cluster.ctl("delete", "pipeline/turn");
  });

  test("a step that appears only after its Run has ended is stopped, and one that is restarted runs", async () => {
    await cluster.apply(
      pipeline("straggling", { tasks: [{ name: "a", command: "true" }] }),
      "--wait",
    );
    const { ownerReferences } = (await cluster.task("straggling-1.a")).metadata;
    await cluster.client.create(Tasks, {
      metadata: { name: "straggling-1.b", namespace: "default", ownerReferences },
      spec: { command: IDLE },
    });
    await expect
      .poll(() => cluster.json("get", "task/straggling-1.b"))
      .toMatchObject({ status: { phase: "Stopped" } });
    await cluster.ctl("restart", "task/straggling-1.b");
    await cluster.task("straggling-1.b", "Running");
    await cluster.ctl("delete", "pipeline/straggling");
  });

  test("stop ends a Run, and retry runs only what did not succeed, with the earlier outputs and artifacts", async () => {
    const tasks = [
      {
        name: "build",
        command: `echo x >>${host.folder}/builds; echo tag=7 >>$ORCH_OUTPUT; echo bits >app`,
        artifacts: [{ name: "app", path: "app" }],
      },
      { name: "test", dependsOn: ["build"], command: `echo testing; ${gate("mended")}` },
      {
        name: "ship",
        dependsOn: ["test"],
        env: { TAG: "${{ tasks.build.outputs.tag }}" },
        fetch: [{ from: "build", name: "app" }],
        command: "echo $TAG $(cat app)",
      },
    ];
    await cluster.apply(pipeline("again", { tasks }));
    await cluster.task("again-1.test", "Running");
    await cluster.ctl("stop", "run/again-1");
    expect(await phases("again-1")).toEqual({
      build: "Completed",
      test: "Stopped",
      ship: "Stopped",
    });
    await cluster.ctl("retry", "run/again-1");
    await cluster.task("again-1.test", "Running");
    const follow = cluster.spawn(["logs", "-f", "run/again-1"]);
    await follow.printed(/testing/);
    host.file("mended", "");
    expect(await follow.output()).toBe("[test] testing\n[ship] 7 bits\n");
    expect(readFileSync(`${host.folder}/builds`, "utf8")).toBe("x\n");
  });

  test("an artifact that is missing fails the step that should have left it", async () => {
    await cluster.apply(
      pipeline("empty", {
        tasks: [{ name: "a", command: "true", artifacts: [{ name: "out", path: "out" }] }],
      }),
    );
    expect((await cluster.task("empty-1.a", "Failed")).status).toMatchObject({
      reason: "ArtifactMissing",
      message: expect.stringContaining("nothing at out"),
    });
  });
});
