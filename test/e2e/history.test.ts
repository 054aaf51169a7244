import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { beforeAll, describe, expect, test } from "vitest";
import { listen } from "../../system/listen.ts";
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
let cluster;

beforeAll(async () => {
  cluster = await Cluster.start(lab.local, { flags: ["--node-grace", "3s"] });
});

describe("logs", () => {
  const STAMP = /\d{4}-\d\d-\d\dT[\d:]{8}\.\d{3}Z /g;

  test("a Run's are merged by time, and filtered by time and pattern", async () => {
    const turn = (number) => `${lab.folder}/turn-${number}`;
    const says = (number) =>
      `until [ -e ${turn(number - 1)} ]; do sleep 0.02; done; echo line ${number}; sleep 0.3; touch ${turn(number)}`;
    const tasks = [
      { name: "odd", command: `touch ${turn(0)}; ${says(1)}; ${says(3)}` },
      { name: "even", command: `${says(2)}; ${says(4)}` },
    ];
    await cluster.apply(pipeline("turns", { tasks }), "--wait");
    const stamped = await cluster.ctl("logs", "run/turns-1", "--timestamps");
    expect(stamped.replaceAll(STAMP, "")).toBe(
      "[odd] line 1\n[even] line 2\n[odd] line 3\n[even] line 4",
    );
    const [, second, third] = stamped.match(STAMP).map((each) => each.trim());
    expect(await cluster.ctl("logs", "run/turns-1", "--since", second, "--until", third)).toBe(
      "[even] line 2\n[odd] line 3",
    );
    expect(await cluster.ctl("logs", "turns-1.odd", "--grep", "[2-4]$", "--timestamps")).toBe(
      `${third} line 3`,
    );
    expect(await cluster.try("logs", "turns-1.odd", "--grep", "(")).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("not valid"),
    });
  });

  test("those of replaced tasks are kept, masked, through a restart of the server", async () => {
    const web = (version) =>
      deployment(
        "web",
        {
          env: { KEY: "${{ secrets.key.value }}" },
          command: `trap 'echo ${version} ends; exit 0' TERM; echo ${version} has $KEY; sleep 600 & wait`,
        },
        { strategy: { type: "Recreate" } },
      );
    await cluster.apply([secret("key", { value: "made-up-value" }), web("old")], "--wait");
    const [old] = await cluster.tasks("app=web");
    await cluster.apply(web("new"), "--wait");
    const linesOf = async (...flags) =>
      (await cluster.ctl("logs", "deployment/web", ...flags)).replaceAll(/^\S+ /gm, "");
    await expect.poll(() => linesOf("--since", "1h")).toBe("old has ***\nold ends\nnew has ***");
    await cluster.server.restart();
    await expect.poll(() => linesOf()).toBe("new has ***");
    expect(await cluster.ctl("logs", old.metadata.name, "--since", "1h", "--grep", "ends")).toBe(
      "old ends",
    );

    const following = cluster.spawn([
      "logs",
      "deployment/web",
      "-f",
      "--since",
      "1h",
      "--grep",
      "has",
    ]);
    await following.printed(/new has/);
    await cluster.apply(web("newer"), "--wait");
    await following.printed(/newer has/);
    expect((await following.stop()).stdout.match(/\w+(?= has)/g)).toEqual(["old", "new", "newer"]);
  });
});

describe("a Notifier", () => {
  const received = [];
  const receiver = { status: 200, refused: 0 };
  const notifier = (name, spec, metadata = {}) => ({
    apiVersion: "orchctl.dev/v1",
    kind: "Notifier",
    metadata: { name, ...metadata },
    spec,
  });
  const about = (event) => received.filter((each) => each.event === event);
  let url;

  beforeAll(async () => {
    const server = createServer((request, response) => {
      void text(request).then((body) => {
        if (receiver.status === 200) received.push(JSON.parse(body));
        else receiver.refused++;
        return response.writeHead(receiver.status).end();
      });
    });
    lab.defer(() => server.close());
    url = `http://127.0.0.1:${await listen(server, { host: "127.0.0.1", port: 0 }, "")}/made-up-path`;
    await cluster.apply([
      secret("chat", { url }),
      notifier("chat", { url: "${{ secrets.chat.url }}" }),
    ]);
  });

  test("tells of a failed Run once, though the receiver and then the server were down, and of its mending", async () => {
    const ci = (command) => pipeline("ci", { tasks: [{ name: "test", command }] });
    receiver.status = 503;
    await cluster.apply(ci("exit 3"));
    await until("it has been tried twice", () => receiver.refused >= 2);
    const why = await cluster.ctl("why", "notifier/chat");
    expect([why.includes("answered 503"), why.includes("made-up-path")]).toEqual([true, false]);
    await cluster.server.stop("SIGKILL");
    receiver.status = 200;
    await cluster.server.start();
    await cluster.apply(ci("true"));
    await expect
      .poll(() => about("RunFailed"))
      .toMatchObject([
        {
          kind: "Run",
          name: "ci-1",
          namespace: "default",
          cause: "NonZeroExit",
          message: expect.stringContaining("code 3"),
          url: `https://127.0.0.1:${cluster.port}/#/default/runs/ci-1`,
          resolved: false,
        },
        { name: "ci-2", resolved: true },
      ]);
  });

  test("makes one message of a crash loop, and tells of approvals and lost nodes", async () => {
    const crashing = (command) =>
      deployment(
        "crashing",
        { command, backoff: { initial: "100ms", max: "200ms" } },
        { replicas: 2 },
      );
    const agent = await cluster.addNode(lab.local, { name: "far" });
    await cluster.ctl("cordon", "far");
    await cluster.apply([crashing("exit 1"), task("gate", { approval: true })]);
    await agent.stop("SIGKILL");
    const events = ["CrashLoop", "ApprovalNeeded", "NodeLost"];
    await until("all are told of", () => events.every((event) => about(event).length > 0));
    await Promise.all([
      cluster.apply(crashing(IDLE)),
      cluster.ctl("approve", "gate"),
      agent.start(),
    ]);
    await expect
      .poll(() =>
        events.map((event) => about(event).map(({ name, resolved }) => `${name} ${resolved}`)),
      )
      .toEqual(["crashing", "gate", "far"].map((name) => [`${name} false`, `${name} true`]));
  });

  test("without host access cannot address this machine, however its URL is given", async () => {
    await cluster.ctl("create", "namespace", "guest");
    const guest = { namespace: "guest" };
    expect((await cluster.tryApply(notifier("plain", { url }, guest))).stderr).toContain(
      "needs host access",
    );
    await cluster.apply([
      secret("chat", { url }, guest),
      notifier("chat", { url: "${{ secrets.chat.url }}" }, guest),
      task("gate", { approval: true }, guest),
    ]);
    await expect
      .poll(() => cluster.ctl("get", "notifiers", "-n", "guest"))
      .toContain("needs host access");
    expect(received.filter(({ namespace }) => namespace === "guest")).toEqual([]);
  });
});

test("a Secret is made from an env file, with its dollars as they are", async () => {
  const file = lab.local.file("app.env", "# a comment\nA=pa$$word\nexport B='two words'\n");
  const { data } = await cluster.json("create", "secret", "from-env", "--from-env-file", file);
  expect(Object.values<string>(data).map(atob)).toEqual(["pa$$word", "two words"]);
  expect(
    (
      await cluster.try(
        "create",
        "secret",
        "twice",
        "--from-env-file",
        file,
        "--from-literal",
        "A=1",
      )
    ).stderr,
  ).toContain("A is given twice");
});

test("files are copied to and from a process task", async () => {
  await cluster.apply(task("idle", { command: IDLE }));
  await cluster.task("idle", "Running");
  await cluster.ctl("cp", lab.local.file("in/note.txt", "hello"), "idle:renamed.txt");
  await cluster.ctl("cp", "idle:.", `${lab.local.folder}/out`);
  expect(await lab.local.run("cat", "out/renamed.txt")).toBe("hello");
});

test("a server's own node joins again when it is deleted, though it is idle", async () => {
  const own = await Cluster.start(lab.local);
  const uid = () => own.ctl("get", "nodes", "-o", "jsonpath={.items[*].metadata.uid}");
  await own.apply(pipeline("before", { tasks: [{ name: "a", command: "true" }] }), "--wait");
  const before = await uid();
  await own.ctl("delete", "nodes", "--all");
  await expect.poll(uid).toMatch(new RegExp(`^(?!${before}).`));
  await own.apply(pipeline("after", { tasks: [{ name: "a", command: "true" }] }), "--wait");
});
