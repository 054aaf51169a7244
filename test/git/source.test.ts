import { createHmac } from "node:crypto";
import { existsSync, readFileSync, statSync, symlinkSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { api } from "../support/http.ts";
import { Cluster, configMap, pipeline, secret, until, useLab } from "../support/lab.ts";
import { Repository } from "../support/repository.ts";
import { ended, phasesOf, runsOf } from "../support/runs.ts";

// A pipeline's source, and what starts from it: polls, webhooks, reuse, caches and artifacts.

const lab = useLab();
const host = lab.local;
let cluster;
beforeAll(async () => void (cluster = await Cluster.start(host)));

const SHOW = { name: "show", command: 'echo "$ORCH_COMMIT $(cat word)"' };
const manual = (name, repository, spec) =>
  cluster.apply(
    pipeline(name, {
      trigger: "Manual",
      ...spec,
      source: { git: repository.folder, ...spec.source },
    }),
  );

test("a Run has one commit, of the ref that was asked for, whatever is pushed meanwhile", async () => {
  const repository = await Repository.create(host, "one", { word: "first" });
  const first = await repository.git("rev-parse", "HEAD");
  await repository.git("tag", "--annotate", "--message=v1", "v1");
  await manual("one", repository, {
    tasks: [
      { name: "gate", approval: true },
      { ...SHOW, dependsOn: ["gate"] },
      { name: "tagged", if: 'source.tag == "v1"', command: "git describe --tags" },
      { name: "remote", command: "git ls-remote --tags --refs origin | cut -f2" },
    ],
  });
  await cluster.ctl("start", "one");
  await cluster.task("one-1.source", "Completed");
  await repository.commit({ word: "second" });
  await cluster.ctl("start", "one", "--ref", "v1");
  for (const run of ["one-1", "one-2"]) {
    await cluster.task(`${run}.gate`, ({ status }) => status.reason === "AwaitingApproval");
    await cluster.ctl("approve", `run/${run}`);
    expect((await ended(cluster, run)).commit).toBe(first);
    expect(await cluster.ctl("logs", `${run}.show`)).toBe(`${first} first`);
  }
  expect(await cluster.ctl("logs", "one-2.tagged")).toBe("v1");
  expect(await cluster.ctl("logs", "one-2.remote")).toBe("refs/tags/v1");
});

test("a checkout says that files in Git LFS are only pointers", async () => {
  const files = { word: "first", ".gitattributes": "*.png filter=lfs", "logo.png": "a pointer" };
  await manual("large", await Repository.create(host, "large", files), { tasks: [SHOW] });
  expect(await cluster.ctl("start", "large", "--wait")).toContain("Git LFS, such as logo.png");
});

test("a checkout that fails says why, and finally still runs", async () => {
  const repository = await Repository.create(host, "absent", {});
  await manual("absent", repository, {
    source: { ref: "mian" },
    tasks: [SHOW],
    finally: [{ name: "alert", command: "true" }],
  });
  expect(await cluster.try("start", "absent", "--wait")).toMatchObject({
    code: 1,
    stdout: expect.stringContaining("has no branch or tag mian"),
  });
  expect(await phasesOf(cluster, "absent-1")).toEqual({
    source: "Failed",
    show: "Skipped",
    alert: "Completed",
  });
});

test("with a workspace, the source is in that", async () => {
  const repository = await Repository.create(host, "shared", { word: "first" });
  await manual("shared", repository, {
    workspace: true,
    tasks: [
      { name: "edit", command: "echo edited >>word" },
      { ...SHOW, dependsOn: ["edit"] },
    ],
  });
  expect(await cluster.ctl("start", "shared", "--wait")).toContain("firstedited");
});

test("polling starts one Run for each new commit, through a crash", async () => {
  const repository = await Repository.create(host, "polled", { word: "first" });
  await cluster.apply(
    pipeline("polled", {
      source: { git: repository.folder, ref: "main", poll: "1s" },
      tasks: [SHOW],
    }),
    "--wait",
  );
  const polls = async (more) => {
    const { attempts } = (await cluster.task("polled.poll", "Completed")).status;
    await cluster.task("polled.poll", ({ status }) => status.attempts > attempts + more);
  };
  await polls(1);
  const second = await repository.commit({ word: "second" });
  await cluster.task("polled-2.show", "Completed");
  await cluster.server.restart("SIGKILL");
  await polls(1);
  expect(
    (await runsOf(cluster, "polled")).map(({ spec }) => [spec.trigger, spec.source?.commit]),
  ).toEqual([
    ["Apply", undefined],
    ["Poll", second],
  ]);
  await cluster.ctl("delete", "pipeline/polled");
});

describe("a webhook", () => {
  let repository, feature;
  const post = (name, body, headers) =>
    api(cluster, "POST", `/hooks/default/${name}`, { token: null, body, headers });
  const fromGitHub = (name, event, id, payload) => {
    const body = new URLSearchParams({ payload: JSON.stringify(payload) }).toString();
    return post(name, body, {
      "content-type": "application/x-www-form-urlencoded",
      "x-github-event": event,
      "x-github-delivery": id,
      "x-hub-signature-256": `sha256=${createHmac("sha256", "open-sesame").update(body).digest("hex")}`,
    });
  };
  const hooked = (name, webhook, more = {}) =>
    manual(name, repository, {
      ...more,
      webhook: { secret: { name: "hook", key: "token" }, ...webhook },
      tasks: more.tasks ?? [SHOW],
    });

  beforeAll(async () => {
    repository = await Repository.create(host, "hooked", { word: "main" });
    await repository.git("checkout", "--quiet", "-b", "feature");
    feature = await repository.commit({ word: "feature" });
    await repository.commit({ word: "later" });
    await repository.git("checkout", "--quiet", "main");
    await cluster.apply(secret("hook", { token: "open-sesame\n" }));
  });

  test("from GitHub checks out its commit, and ignores what is no new push", async () => {
    await hooked("github", { auth: "HMAC", if: 'event == "push" && body.ref != "refs/heads/wip"' });
    const push = { ref: "refs/heads/feature", after: feature, commits: "x".repeat(2 ** 21) };
    expect((await fromGitHub("github", "push", "1", push)).json()).toEqual({ run: "github-1" });
    for (const [event, id, payload, why] of [
      ["push", "1", push, /already/],
      ["ping", "2", { zen: "" }, /ping/],
      ["push", "3", { ...push, after: "0".repeat(40) }, /deleted/],
      ["push", "4", { ...push, ref: "refs/heads/wip" }, /is false/],
      ["star", "5", {}, /is false/],
    ]) {
      const answer = await fromGitHub("github", event, id, payload);
      expect([answer.status, answer.json().ignored]).toEqual([200, expect.stringMatching(why)]);
    }
    expect(
      (await fromGitHub("github", "push", "6", { ...push, ref: "--upload-pack=id" })).status,
    ).toBe(400);
    await ended(cluster, "github-1");
    expect(await cluster.ctl("logs", "github-1.show")).toBe(`${feature} feature`);
    expect(await runsOf(cluster, "github")).toHaveLength(1);
  });

  test("that comes after the next push's is ignored, unless the branch has gone back", async () => {
    await hooked("late", { auth: "HMAC" }, { tasks: [{ name: "gate", approval: true }] });
    const push = async (before, after) => {
      const payload = {
        ref: "refs/heads/main",
        before: before.repeat(40),
        after: after.repeat(40),
      };
      return (await fromGitHub("late", "push", before + after, payload)).json();
    };
    expect([await push("b", "c"), await push("a", "b"), await push("c", "b")]).toEqual([
      { run: "late-1" },
      { ignored: expect.stringContaining("a later push") },
      { run: "late-2" },
    ]);
    await push("e", "a");
    await cluster.task("late-3.source", "Completed");
    expect(await cluster.ctl("logs", "late-3.source")).toContain("of refs/heads/main");
  });

  test.each([
    ["Replace", ["Stopped", "Running", "Running"]],
    ["Skip", ["Running", "Running"]],
  ])("under %s is about its own branch only", async (concurrencyPolicy, phases) => {
    const name = concurrencyPolicy.toLowerCase();
    await hooked(
      name,
      { auth: "HMAC" },
      { concurrencyPolicy, tasks: [{ name: "gate", approval: true }] },
    );
    for (const [i, ref] of ["main", "feature", "main"].entries()) {
      await fromGitHub(name, "push", String(i), { ref: `refs/heads/${ref}` });
    }
    await expect
      .poll(async () => (await runsOf(cluster, name)).map(({ status }) => status.phase))
      .toEqual(phases);
  });

  test("from GitLab needs its token, and gets 200 when it is skipped", async () => {
    await hooked(
      "gitlab",
      { auth: "GitLab", if: 'event == "push"' },
      { concurrencyPolicy: "Skip", tasks: [{ name: "gate", approval: true }] },
    );
    const send = (token) =>
      post(
        "gitlab",
        { ref: "refs/heads/feature", checkout_sha: feature },
        { "x-gitlab-event": "Push Hook", "x-gitlab-token": token },
      );
    const statuses = [];
    for (const token of ["wrong", "open-sesame", "open-sesame"]) {
      statuses.push((await send(token)).status);
    }
    expect(statuses).toEqual([401, 201, 200]);
  });
});

describe("inputs", () => {
  const tasks = [
    {
      name: "build",
      inputs: ["src"],
      command: "cp src/a out; echo size=big >>$ORCH_OUTPUT",
      env: { KEY: "${{ secrets.reuse.key? }}" },
      artifacts: [{ name: "out", path: "out" }],
    },
    {
      name: "pack",
      inputs: [],
      dependsOn: ["build"],
      fetch: [{ from: "build", name: "out" }],
      command: "true",
    },
    {
      name: "show",
      dependsOn: ["build"],
      fetch: [{ from: "build", name: "out" }],
      env: { SIZE: "${{ tasks.build.outputs.size }}" },
      command: "echo $SIZE $(cat out)",
    },
  ];

  test("reuse a step with its outputs and artifacts, until something that it reads changes", async () => {
    const repository = await Repository.create(host, "reuse", { "src/a": "one" });
    await manual("reuse", repository, { keepRuns: 1, tasks });
    let runs = 0;
    const start = async (...flags) => {
      const said = /\[show\] (.*)/.exec(await cluster.ctl("start", "reuse", "--wait", ...flags))[1];
      const { build, pack } = await phasesOf(cluster, `reuse-${++runs}`);
      return [build, pack, said];
    };
    expect(await start()).toEqual(["Completed", "Completed", "big one"]);
    await repository.commit({ README: "changed" });
    expect(await start()).toEqual(["Reused", "Reused", "big one"]);
    expect((await start("--no-reuse"))[0]).toBe("Completed");
    await repository.commit({ "src/a": "two" });
    expect(await start()).toEqual(["Completed", "Completed", "big two"]);
    await cluster.apply(secret("reuse", { key: "made-up-key" }));
    expect((await start())[0]).toBe("Completed");

    await manual("other", repository, { tasks });
    await cluster.ctl("start", "other", "--wait");
    expect((await phasesOf(cluster, "other-1")).build).toBe("Completed");
  });

  test("that match nothing fail the step", async () => {
    const repository = await Repository.create(host, "typo", { "src/a": "" });
    await manual("typo", repository, { tasks: [{ name: "a", inputs: ["scr"], command: "true" }] });
    expect((await cluster.try("start", "typo", "--wait")).stdout).toContain(
      "its input scr matches no file in the source",
    );
  });

  test("and caches last from one `run --local` to the next, on the folder as it is", async () => {
    const counted = {
      name: "count",
      cache: [{ name: "count", path: "kept" }],
      command: "echo >>kept/lines; wc -l <kept/lines",
    };
    const spec = {
      source: { git: "https://git.example.com/a.git", secret: "absent", poll: "1s" },
      tasks: [...tasks, counted],
    };
    const repository = await Repository.create(host, "local", {
      "src/a": "one",
      "ci.json": JSON.stringify(pipeline("ci", spec)),
    });
    const run = async () => {
      const child = host.orchctl(["run", "--local", "-f", "ci.json"], { cwd: repository.folder });
      return (await child.output()) + child.stderr;
    };
    expect(await run()).not.toContain("has changed since");
    expect(await run()).toMatch(/^(?=.*has changed since)(?=.*\[count\] 2)/s);
    repository.write({ "src/a": "uncommitted" });
    expect(await run()).toContain("[show] big uncommitted");
    expect(existsSync(`${repository.folder}/out`)).toBe(false);
  });
});

test("Runs at the same time never share a cache, and later ones get it back", async () => {
  const command = `mkdir kept/in-use; ls kept; touch kept/warm; until [ -e ${host.folder}/go ]; do sleep 0.05; done; rmdir kept/in-use`;
  await cluster.apply(
    pipeline("cached", {
      defaults: { shell: "sh" },
      tasks: [{ name: "a", cache: [{ name: "deps", path: "kept" }], command }],
    }),
  );
  await cluster.ctl("start", "cached");
  for (const run of [1, 2]) {
    await until("it has looked", () => cluster.ctl("logs", `cached-${run}.a`));
  }
  host.file("go", "");
  for (const run of [1, 2]) expect((await ended(cluster, `cached-${run}`)).phase).toBe("Completed");
  expect(await cluster.ctl("start", "cached", "--wait")).toContain("[a] warm");
});

test("a failed step's reports are saved by a glob, and downloaded with their modes", async () => {
  const artifacts = [
    { name: "report", path: "reports/**/*.xml", when: "Always" },
    { name: "log", path: "log", when: "Always" },
    { name: "absent", path: "absent", when: "Always" },
    { name: "app", path: "log" },
  ];
  const command =
    "mkdir -p reports/deep; echo a >reports/a.xml; echo b >reports/deep/b.xml; touch reports/c.txt; echo failed >log; chmod 600 log; exit 1";
  await cluster.apply(pipeline("reports", { tasks: [{ name: "test", command, artifacts }] }));
  await ended(cluster, "reports-1");
  expect((await cluster.ctl("artifact", "list", "run/reports-1")).match(/^test\S+/gm)).toEqual([
    "test/report",
    "test/log",
  ]);
  await cluster.ctl("artifact", "get", "run/reports-1", "-o", "all");
  expect((await host.run("sh", "-c", "cd all/test; find . -type f | sort")).split("\n")).toEqual([
    "./log",
    "./report/a.xml",
    "./report/deep/b.xml",
  ]);
  expect(statSync(`${host.folder}/all/test/log`).mode & 0o777).toBe(0o600);
  expect(await cluster.ctl("artifact", "get", "run/reports-1", "test/log", "-o", "-")).toBe(
    "failed",
  );
});

describe("a deploy step reads and writes nothing of its node's", () => {
  test.each([
    ["absolute", (outside) => ({ image: "busybox", env_file: outside })],
    ["link", () => ({ image: "busybox", env_file: "link" })],
    ["context", () => ({ build: "/etc" })],
    ["bind", () => ({ image: "busybox", volumes: ["./link:/x:ro"] })],
  ])("through a %s", async (name, serviceFor) => {
    const outside = host.file("outside.env", "A=1");
    const repository = await Repository.create(host, name, {
      "compose.yaml": JSON.stringify({ services: { web: serviceFor(outside) } }),
    });
    symlinkSync(outside, `${repository.folder}/link`);
    await repository.commit();
    const env = { NODE_OPTIONS: "--no-such-option", ORCH_OUTPUT: outside };
    await manual(name, repository, { tasks: [{ name: "ship", deploy: {}, env }] });
    expect((await cluster.try("start", name, "--wait")).stdout).toContain(
      "leads out of the step's working folder",
    );
    expect(readFileSync(outside, "utf8")).toBe("A=1");
  });
});

test("a retry does not deploy over what a later Run has deployed", async () => {
  const settings = (word) => ({ "app.json": JSON.stringify(configMap("settings", { word })) });
  const repository = await Repository.create(host, "overtaken", settings("old"));
  const allowed = `${host.folder}/allowed`;
  await manual("overtaken", repository, {
    tasks: [
      { name: "check", command: `test -e ${allowed}` },
      {
        name: "ship",
        dependsOn: ["check"],
        if: "!has(tasks.check.outputs.hold)",
        deploy: { files: ["app.json"] },
      },
    ],
  });
  await cluster.try("start", "overtaken", "--wait");
  host.file("allowed", "");
  await repository.commit(settings("new"));
  await cluster.ctl("start", "overtaken", "--wait");

  await cluster.ctl("retry", "run/overtaken-1");
  await cluster.task("overtaken-1.ship", "Failed");
  expect(await cluster.ctl("logs", "overtaken-1.ship")).toContain(
    "the later run/overtaken-2 has deployed",
  );
  expect((await cluster.json("get", "configmap/settings")).data.word).toBe("new");
});
