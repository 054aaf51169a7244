import { readFileSync } from "node:fs";
import { beforeAll, expect, test } from "vitest";
import {
  Cluster,
  deployment,
  IDLE,
  pipeline,
  secret,
  task,
  until,
  useLab,
} from "../support/lab.ts";

const lab = useLab();
const host = lab.local;
let cluster;
beforeAll(async () => void (cluster = await Cluster.start(host)));

/** Writes `+WORD` to a file when it starts, and `-WORD` when it stops. */
const announcing = (name, word) => ({
  env: { WORD: word },
  command: `trap 'printf -- "-$WORD " >>${host.folder}/${name}; exit' TERM; printf "+$WORD " >>${host.folder}/${name}; touch up; sleep 600 & wait`,
  readinessProbe: { exec: { command: "test -e up" }, timeoutSeconds: 10 },
});
const story = (name) => readFileSync(`${host.folder}/${name}`, "utf8").trim();

test.each([
  ["surge", { rollingUpdate: { maxSurge: 1 } }, /^\+a \+a \+b (-a \+b|\+b -a) -a$/],
  [
    "shrink",
    { rollingUpdate: { maxSurge: 0, maxUnavailable: 1 } },
    /^\+a \+a (-a \+b |\+b -a )(-a \+b|\+b -a)$/,
  ],
  ["recreate", { type: "Recreate" }, /^\+a \+a -a -a \+b \+b$/],
])("an update by %s goes in that order", async (name, strategy, order) => {
  for (const word of ["a", "b"]) {
    await cluster.apply(
      deployment(name, announcing(name, word), { replicas: 2, strategy }),
      "--wait",
    );
  }
  await expect.poll(() => story(name)).toMatch(order);
  await cluster.ctl("delete", `deployment/${name}`);
});

test("a changed Secret rolls it, undo restores the old value, and restart replaces every task", async () => {
  const web = deployment("web", {
    env: { KEY: "${{ secrets.key.k }}" },
    command: `echo "$KEY" >${host.folder}/key; ${IDLE}`,
  });
  const key = () => story("key");
  await cluster.apply([secret("key", { k: "first" }), web], "--wait");
  await cluster.apply(secret("key", { k: "second" }));
  await cluster.ctl("rollout", "status", "web");
  await expect.poll(key).toBe("second");
  expect(await cluster.ctl("rollout", "history", "deployment/web")).toMatch(
    /1 .*created\n2 +\* .*secrets\/key changed/,
  );

  expect(await cluster.ctl("rollout", "undo", "web", "--wait")).toContain(
    "is ready: 1 of 1, but it runs the earlier config",
  );
  await expect.poll(key).toBe("first");
  const [before] = await until("the old one has gone", () =>
    cluster.tasks("app=web").then((tasks) => tasks.length === 1 && tasks),
  );
  await cluster.ctl("rollout", "restart", "web", "--wait");
  expect(
    (await cluster.tasks("app=web"))
      .filter(({ metadata }) => !metadata.deletionTimestamp)
      .map(({ metadata }) => metadata.uid),
  ).not.toContain(before.metadata.uid);
  await expect.poll(key).toBe("second");
});

test("replicas have numbered slots, and a file without replicas leaves a scale alone", async () => {
  const slots = async () =>
    (await cluster.tasks("app=pool"))
      .map(({ metadata }) => metadata.labels["orchctl.dev/slot"])
      .join();
  await cluster.apply(deployment("pool", { command: IDLE }));
  await cluster.ctl("scale", "pool", "--replicas", "3", "--wait");
  expect(await cluster.apply(deployment("pool", { command: IDLE }))).toBe(
    "deployment/pool unchanged",
  );
  expect(await slots()).toBe("0,1,2");
  await cluster.ctl("scale", "deployment/pool", "--replicas", "1");
  await expect.poll(slots).toBe("0");
});

test("a Deployment waits for a Task, a step waits for the Deployment, and --wait does not hang on the finished Task", async () => {
  const say = (word) => `printf '${word} ' >>${host.folder}/chain`;
  await cluster.apply(
    [
      pipeline("smoke", {
        tasks: [
          {
            name: "check",
            dependsOn: [{ kind: "Deployment", name: "app", when: "Ready" }],
            command: say("checked"),
          },
        ],
      }),
      deployment("app", { ...announcing("chain", "app"), dependsOn: ["migrate"] }),
      task("migrate", { command: `sleep 0.3; ${say("migrated")}` }),
    ],
    "--wait",
  );
  expect(story("chain")).toBe("migrated +app checked");
});

test("a service that was skipped fails --wait, and starts once what it needs is mended", async () => {
  const stack = (command) => [
    task("schema", { command }),
    task("seed", { command: "true", dependsOn: ["schema"] }),
    task("shop", { command: IDLE, restartPolicy: "Always", dependsOn: ["seed"] }),
  ];
  await cluster.tryApply(stack("false"), "--wait");
  expect((await cluster.try("wait", "task/shop")).code).toBe(1);
  expect(await cluster.apply(stack("true"), "--wait")).toContain("task/shop is ready");
});

test("a revision without a probe that keeps crashing is rolled back, and the old task is untouched", async () => {
  const version = (command) => deployment("crash", { command }, { progressDeadline: "3s" });
  const tasks = () =>
    cluster.ctl("get", "tasks", "-l", "orchctl.dev/deployment=crash", "-o", "name");
  await cluster.apply(version(IDLE), "--wait");
  const before = await tasks();
  await expect(cluster.apply(version("sleep 0.2; exit 1"), "--wait")).rejects.toThrow(
    "rolled back",
  );
  await expect.poll(tasks).toBe(before);
});

test("a first rollout that never gets ready stalls, and --wait says why", async () => {
  const { code, stdout } = await cluster.tryApply(
    deployment("broken", { command: ["no-such-program"] }, { progressDeadline: "1s" }),
    "--wait",
  );
  expect([code, stdout]).toEqual([
    1,
    expect.stringMatching(/has stalled: .*no executable "no-such-program"/),
  ]);
});
