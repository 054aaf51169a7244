import { existsSync, readdirSync, readFileSync, renameSync, rmSync } from "node:fs";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { formCluster, startMachines } from "../../hack/lab/fleet.ts";
import { readStatus } from "../../controllers/node/runtime/process/status-file.ts";
import { deployment, IDLE, secret, task, until, useLab, volume } from "../support/lab.ts";
import { causeOf } from "../support/why.ts";

const lab = useLab();
const repository = `${lab.folder}/repository`;
let cluster, agents, machines;

const plan = (spec, metadata = {}) => ({
  apiVersion: "orchctl.dev/v1",
  kind: "BackupPlan",
  metadata: { name: "nightly", ...metadata },
  spec: {
    repository: { url: repository, secret: "backup" },
    volumes: ["left", "right"],
    keep: { last: 2 },
    ...spec,
  },
});
const mounting = (...names) => ({
  volumes: names.map((name) => ({ name, volume: { name } })),
  volumeMounts: names.map((name) => ({ name, mountPath: `/${name}` })),
});
/** Writes each number to one Volume and then to the other, so that a copy of one moment has them at most one apart. */
const WRITER = deployment("writer", {
  image: "busybox",
  ...mounting("left", "right"),
  command:
    "trap 'exit 0' TERM; n=0; while :; do n=$((n+1)); echo $n >>/left/log; echo $n >>/right/log; usleep 2000; done",
  livenessProbe: {
    exec: { command: ["true"] },
    periodSeconds: 1,
    failureThreshold: 1,
    timeoutSeconds: 20,
  },
});
const CHECK = {
  image: "busybox",
  command:
    "cd /restored; apart=$(($(wc -l <left/log) - $(wc -l <right/log))); echo $apart apart; [ $apart = 0 -o $apart = 1 ] && [ ! -e left/bad ]",
};

const inWriter = (script) => cluster.ctl("exec", "deployment/writer", "--", "sh", "-c", script);
const writer = async () => (await cluster.tasks("app=writer"))[0];
const volumeOf = async (name) => (await cluster.json("get", `volume/${name}`)).status;
const restic = (...args) =>
  cluster.host
    .start(["restic", "--no-cache", "-r", repository, ...args], {
      env: { RESTIC_PASSWORD: "made-up-password" },
    })
    .output();
const writerIsBack = () => until("the writer runs", () => inWriter("echo up"));

beforeAll(async () => {
  machines = await startMachines(lab, 2);
  ({ cluster, agents } = await formCluster(machines, ["--node-grace", "6s"]));
  await cluster.ctl("cordon", "h1");
  await cluster.apply(
    [
      volume("left", {}),
      volume("right", {}),
      secret("backup", { RESTIC_PASSWORD: "made-up-password" }),
      WRITER,
    ],
    "--wait",
  );
  await cluster.ctl("uncordon", "h1");
  await inWriter(
    "cd /left; mkdir -m 750 own; echo kept >own/file; chown -R 70:71 own; chmod 640 own/file; ln -s own/file soft; ln own/file hard",
  );
});

describe("backups", { timeout: 240_000 }, () => {
  test("a Volume in no plan is reported, and so is a plan whose repository cannot be used", async () => {
    expect((await cluster.try("why")).stderr).toContain(
      "No BackupPlan covers volume/left, volume/right",
    );
    expect((await cluster.try("backup", "volume/left")).stderr).toContain("is in no BackupPlan");
    await cluster.apply(
      plan({ repository: { url: "s3:http://127.0.0.1:1/bucket", secret: "backup" } }),
    );
    await causeOf(cluster, "backupplan/nightly", "RepositoryUnusable");
    expect((await cluster.try("doctor")).stdout).toMatch(/fail backups .*has no AWS_ACCESS_KEY_ID/);
  });

  test("a task's Volumes are copied at one moment and proved, its probes notice nothing, and restic alone restores them", async () => {
    await cluster.apply(plan({ verify: CHECK }));
    expect(await cluster.ctl("backup", "volume/left")).toMatch(
      /holds volume\/left, volume\/right .* has passed its check/,
    );
    expect(await volumeOf("right")).toMatchObject({
      lastBackupAt: expect.any(String),
      lastVerifiedAt: expect.any(String),
    });
    expect((await writer()).status).toMatchObject({ attempts: 1, ready: true });
    await restic("restore", "latest", "--tag", "volume=left", "--target", "by-hand");
    expect(
      await cluster.host.run(
        "sh",
        "-c",
        "cd by-hand/left; stat -c '%u:%g %a %h' own hard; readlink soft",
      ),
    ).toBe("70:71 750 2\n70:71 640 2\nown/file");
    await expect
      .poll(() => cluster.ctl("get", "volumes,tasks", "-o", "name"))
      .not.toContain("nightly");
  });

  test("a check that fails is the cause, and a restore passes that snapshot over and keeps what it replaces", async () => {
    await inWriter("echo 1 >/left/bad");
    expect(await cluster.try("backup", "volume/left")).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/│ [01] apart/),
    });
    await causeOf(cluster, "volume/left", "VerifyFailed");
    // The verdict outlives the cluster's record of it.
    const { spec } = await cluster.json("get", "backupplan", plan({}).metadata.name);
    await cluster.ctl("delete", "backupplan", plan({}).metadata.name, "--cascade", "foreground");
    await cluster.apply({ ...plan({}), spec });
    await expect.poll(() => cluster.ctl("get", "snapshots")).toMatch(/Failed +failed/);
    await cluster.ctl("delete", "snapshots", "--all");

    const { code, stderr } = await cluster.try("restore", "volume/left");
    expect(code, stderr).toBe(0);
    await writerIsBack();
    expect(await inWriter("cd /left; ls; stat -c %u:%g own")).toBe("hard\nlog\nown\nsoft\n70:71");
    const [replaced] = /volume\/left-replaced-\w+/.exec(stderr);
    await cluster.ctl("cp", `${replaced}:bad`, "bad");

    expect((await cluster.try("restore", "volume/left", "--from", "right")).stderr).toContain(
      "there is no volume right that a restore",
    );
    const undone = await cluster.try("restore", "volume/left", "--from", replaced);
    await cluster.ctl("delete", replaced);
    await writerIsBack();
    expect(await inWriter("cd /left; cat bad; stat -c '%u:%g %h' hard")).toBe("1\n70:71 2");
    const [second] = /volume\/left-replaced-\w+/.exec(undone.stderr);
    const redone = await cluster.try("restore", "volume/left", "--from", second);
    await cluster.ctl("delete", second, /volume\/left-replaced-\w+/.exec(redone.stderr)[0]);
    await writerIsBack();
    expect(await inWriter("ls /left")).not.toContain("bad");
    expect([await cluster.host.run("cat", "bad"), await inWriter("cat /left/soft")]).toEqual([
      "1",
      "kept",
    ]);
  });

  test("a check that cannot start says nothing against its snapshot", async () => {
    await cluster.apply(plan({ verify: { image: "busybox", command: ["no-such-program"] } }));
    expect((await cluster.try("backup", "volume/left")).stderr).toContain("check could not run");
    expect(JSON.parse(await restic("snapshots", "--json")).at(-1).tags).toContain("volume=left");
  });

  test("a repository that has vanished is not made anew", async () => {
    renameSync(repository, `${repository}.away`);
    onTestFinished(() => renameSync(`${repository}.away`, repository));
    expect((await cluster.try("backup", "volume/left")).stderr).toContain("is not there");
    const { nodeName } = await volumeOf("left");
    const filler = task("filler", {
      image: "busybox",
      command: "true",
      nodeName,
      ...mounting("new"),
    });
    await cluster.apply([volume("new", {}), filler], "--wait");
    onTestFinished(() => cluster.ctl("delete", "task/filler", "volume/new"));
    await cluster.apply({
      apiVersion: "orchctl.dev/v1",
      kind: "Snapshot",
      metadata: { name: "new" },
      spec: { plan: "nightly", volumes: ["new"] },
    });
    expect((await cluster.try("wait", "snapshot/new", "--timeout", "2m")).stderr).toMatch(
      /which\s+had\s+snapshots/,
    );
    expect(existsSync(repository)).toBe(false);
  });

  test("a restore does not pass a damaged snapshot over in silence", async () => {
    await cluster.apply(plan({}));
    const [, id] = /Snapshot (\w+)/.exec(await cluster.ctl("backup", "volume/left"));
    const [file] = readdirSync(`${repository}/snapshots`).filter((name) => name.startsWith(id));
    rmSync(`${repository}/snapshots/${file}`);
    expect((await cluster.try("restore", "volume/left")).stderr).toMatch(
      /is\s+damaged\s+or\s+has\s+gone/,
    );
  });

  test("a second cluster's snapshots in the repository are reported, and neither restored nor pruned", async () => {
    await cluster.apply(plan({}));
    const [, own] = /Snapshot (\w+)/.exec(await cluster.ctl("backup", "volume/left"));
    for (const name of ["left", "right"]) cluster.host.file(`${name}/log`, "stale");
    const tags = "namespace=default,plan=nightly,volume=left,volume=right";
    await restic("backup", "--host", "orchctl-other", "--tag", tags, "left", "right");
    const rivals = async () =>
      JSON.parse(await restic("snapshots", "--json", "--host", "orchctl-other")).map(
        ({ id }) => id,
      );
    const [rival] = await rivals();
    onTestFinished(() => restic("forget", rival));
    onTestFinished(() => cluster.ctl("delete", "volume/ours", "volume/theirs"));

    expect(await cluster.ctl("restore", "volume/left", "--as", "ours")).toContain(own);
    await cluster.ctl("restore", "volume/left", "--as", "theirs", "--snapshot", rival);
    await cluster.apply(plan({ keep: { last: 1 } }));
    expect((await cluster.try("backup", "volume/left")).stderr).toContain("another cluster");
    expect(await rivals()).toEqual([rival]);
    expect(await restic("snapshots")).not.toContain(own);
  });

  test("a restore that cannot be done leaves the Volume and its user alone", async () => {
    const before = [await volumeOf("left"), (await writer()).status.startedAt];
    expect(
      (await cluster.try("restore", "volume/left", "--snapshot", "0123abcd")).stderr,
    ).toContain("has no snapshot 0123abcd");
    expect((await cluster.try("restore", "volume/left", "--as", "right")).stderr).toContain(
      "exists already",
    );
    expect([await volumeOf("left"), (await writer()).status.startedAt]).toEqual(before);
  });

  test("a pause is undone when the job and its agent are both killed in it", async () => {
    await cluster.apply(plan({}));
    await inWriter("mkdir /right/many; cd /right/many; seq 8000 | xargs touch");
    const { attempts } = (await writer()).status;
    const backup = cluster.spawn(["backup", "volume/left"]);
    const copy = await until("the copy runs", async () =>
      (await cluster.tasks()).find(
        ({ spec, status }) => spec.job?.backup.step === "copy" && status.binding,
      ),
    );
    const isPaused = async () =>
      (await machines[1].docker.containers("--filter", "status=paused")).length > 0;
    const data = `${agents.h2.dataDir}/agent`;
    const marker = `${data}/volumes/${(await volumeOf("left")).folder}.pause`;
    // The job is frozen as soon as it has said what it will pause, and let go until it has.
    for (
      const end = Date.now() + 60_000;
      Date.now() < end && !(existsSync(marker) && readFileSync(marker).length > 0);
    ) {
      await new Promise((resolve) => setTimeout(resolve, 2));
    }
    const { group } = readStatus(`${data}/tasks/${copy.metadata.uid}.1/1`);
    await until("the writer is paused", async () => {
      process.kill(-group, "SIGCONT");
      await new Promise((resolve) => setTimeout(resolve, 10));
      process.kill(-group, "SIGSTOP");
      return isPaused();
    });
    await agents.h2.stop("SIGKILL");
    process.kill(-group, "SIGKILL");
    await agents.h2.start();
    expect((await backup.done).code).toBe(1);
    await expect.poll(isPaused).toBe(false);
    await inWriter("rm -r /right/many");
    expect((await writer()).status.attempts).toBe(attempts);
  });

  test("Stop takes the users off for the copy, on a schedule, and old snapshots go", async () => {
    const { attempts } = (await writer()).status;
    await cluster.apply(plan({ consistency: "Stop", schedule: "2s" }));
    const latest = async () =>
      (await cluster.json("get", "snapshots")).items.filter(({ metadata }) =>
        /\d{8}-\d{6}/.test(metadata.name),
      );
    await until("one has begun", async () => (await latest()).length > 0);
    await cluster.apply(plan({ consistency: "Stop" }));
    await expect
      .poll(async () => (await latest()).map(({ status }) => status.phase), { timeout: 90_000 })
      .toEqual(["Completed"]);
    expect((await writer()).status).toMatchObject({ attempts: attempts + 1, ready: true });
    const listed = (await cluster.json("get", "snapshots")).items.flatMap(
      ({ status }) => status.id ?? [],
    );
    expect(
      JSON.parse(await restic("snapshots", "--json", "--tag", "volume=left"))
        .map(({ id }) => id)
        .toSorted(),
    ).toEqual(listed.toSorted());
    expect(listed).toHaveLength(2);
    expect(await restic("snapshots")).not.toContain("failed-check");
  });

  async function restoreCluster(file) {
    await cluster.server.stop();
    await cluster.ctl("restore", file, "--data-dir", cluster.server.dataDir, "--replace");
    await cluster.server.start();
  }

  async function runIn(name, command) {
    await cluster.apply(
      task("once", { command, workspace: { volume: name, path: "/w" } }),
      "--wait",
    );
    const output = await cluster.ctl("logs", "once");
    await cluster.ctl("delete", "task/once");
    return output;
  }

  test("a cluster that is restored from before a Volume was moved finds the later data", async () => {
    const names = ["volume/moved", "deployment/mover"];
    const mover = deployment("mover", { image: "busybox", command: IDLE, ...mounting("moved") });
    await cluster.ctl("cordon", "h1");
    await cluster.apply(
      [volume("moved", {}), mover, plan({ volumes: ["moved"] }, { name: "moves" })],
      "--wait",
    );
    await cluster.ctl("uncordon", "h1");
    const inMover = (script) =>
      until(
        "the task runs",
        async () => `${await cluster.ctl("exec", names[1], "--", "sh", "-c", script)}.`,
      );
    await inMover("echo before >/moved/rows");
    await cluster.ctl("backup", "volume/moved");
    await cluster.ctl("backup", "earlier.backup");
    await cluster.ctl("restore", "volume/moved", "--node", "h1");
    await inMover("echo after >>/moved/rows");

    await restoreCluster("earlier.backup");
    await expect.poll(() => volumeOf("moved")).toMatchObject({ nodeName: "h1" });
    expect(await inMover("cat /moved/rows")).toBe("before\nafter.");
    await expect
      .poll(async () => (await cluster.try("doctor")).stdout)
      .toContain("h2 has data of volume default/moved that a restore replaced");
    await cluster.ctl("delete", ...names.toReversed(), "backupplan/moves");
  });

  test("if the node that it was moved from is lost too, the later data is offered in place of a snapshot", async () => {
    const gone = await cluster.addNode(await lab.host("gone"), {
      flags: ["--runtimes", "process"],
    });
    await cluster.apply([
      volume("kept", {}),
      plan({ volumes: ["kept"], cluster: true }, { name: "keeps" }),
    ]);
    for (const name of ["h1", "h2"]) await cluster.ctl("cordon", name);
    await runIn("kept", "echo before >rows");
    for (const name of ["h1", "h2"]) await cluster.ctl("uncordon", name);
    await cluster.ctl("backup", "volume/kept");
    await cluster.ctl("backup", "earlier-2.backup");
    expect((await cluster.try("restore", "volume/kept", "--node", "h2")).stderr).toContain(
      "backup backupplan/keeps",
    );
    await runIn("kept", "echo after >>rows");
    const { folder } = await volumeOf("kept");

    await gone.stop("SIGKILL");
    await restoreCluster("earlier-2.backup");
    await cluster.ctl("delete", "node/gone");
    await expect.poll(async () => (await cluster.try("doctor")).stdout).toContain(folder);
    const why = await cluster.try("why", "volume/kept");
    expect(why.stdout).toContain("is on gone, which has been deleted");
    expect(why.stdout).toContain(`restore volume/kept --folder ${folder}`);
    expect((await cluster.try("restore", "volume/kept")).stderr).toContain(`--folder ${folder}`);
    await cluster.ctl("restore", "volume/kept", "--folder", folder);
    expect(await runIn("kept", "cat rows")).toBe("before\nafter");
    await cluster.ctl("delete", "backupplan/keeps", "volume/kept");
  });

  test("data that was moved away and back is found though the node in between is lost", async () => {
    // So long that it is cut short in the names of the Volumes that a restore sets aside.
    const back = "back".padEnd(220, "k");
    const between = await cluster.addNode(await lab.host("between"), {
      flags: ["--runtimes", "process"],
    });
    await cluster.apply([volume(back, {}), plan({ volumes: [back] }, { name: "backs" })]);
    for (const name of ["h1", "between"]) await cluster.ctl("cordon", name);
    await runIn(back, "echo before >rows");
    for (const name of ["h1", "between"]) await cluster.ctl("uncordon", name);
    await cluster.ctl("backup", `volume/${back}`);
    await cluster.ctl("backup", "earlier-3.backup");
    await runIn(back, "echo unsaved >>rows");
    await cluster.ctl("restore", `volume/${back}`, "--node", "between");
    const [kept] = /back+-replaced-\w+/.exec(await cluster.ctl("get", "volumes"));
    const reader = task("reader", {
      command: "sleep 600",
      workspace: { volume: kept, path: "/w" },
    });
    await cluster.apply(reader);
    await cluster.task("reader", "Running");
    expect((await cluster.try("restore", `volume/${back}`, "--from", kept)).stderr).toMatch(
      new RegExp(`task/reader uses volume\\s+${kept}`),
    );
    await cluster.ctl("delete", "task/reader");
    await cluster.ctl("restore", `volume/${back}`, "--from", kept);
    await runIn(back, "echo after >>rows");
    const { folder } = await volumeOf(back);
    await cluster.ctl("backup", `volume/${back}`);
    const snapshotIds = async () =>
      (await cluster.json("get", "snapshots")).items
        .flatMap(({ spec, status }) => (spec.plan === "backs" ? [status.id] : []))
        .toSorted();
    const taken = await snapshotIds();

    await between.stop("SIGKILL");
    await restoreCluster("earlier-3.backup");
    await cluster.ctl("delete", "node/between");
    await expect.poll(() => volumeOf(back)).toMatchObject({ nodeName: "h2", folder });
    expect(await runIn(back, "cat rows")).toBe("before\nunsaved\nafter");
    await expect.poll(snapshotIds).toEqual(taken);
    await cluster.ctl("delete", "backupplan/backs", `volume/${back}`);
  });

  test("a lost node's Volumes are restored onto another, and on its return it neither uses nor erases its copy", async () => {
    const stale = `${agents.h2.dataDir}/agent/volumes/${(await volumeOf("left")).folder}/log`;
    await agents.h2.stop("SIGKILL");
    await machines[1].docker.run("kill", ...(await machines[1].docker.containers()));
    const written = readFileSync(stale, "utf8");
    const why = await causeOf(cluster, "deployment/writer", "NodeLost");
    expect(why.chain.map(({ kind }) => kind)).toContain("Node");
    const restores = ["left", "right"].map((name) => cluster.ctl("restore", `volume/${name}`));
    for (const said of await Promise.all(restores)) expect(said).toContain("on node h1");
    await writerIsBack();

    await agents.h2.start();
    await cluster.awaitNode("h2");
    await expect.poll(() => machines[1].docker.containers("--all")).toEqual([]);
    expect([readFileSync(stale, "utf8") === written, (await writer()).status.nodeName]).toEqual([
      true,
      "h1",
    ]);
  });
});

test.each([
  [{ repository: { url: "/var/backups", secret: "s" } }, "is a path on the node"],
  [{ repository: { url: "rclone:remote:x", secret: "s" } }, "run a program"],
  [{ repository: { url: "sftp:host:/x", secret: "s" } }, "run a program"],
  [{ repository: { url: "../x", secret: "s" } }, "must be a repository"],
  [{ repository: { url: "b2:x", secret: "s" }, verify: { command: "id" } }, "runs on the host"],
  [{ repository: { url: "b2:x", secret: "s" }, cluster: true }, "the cluster's keys"],
])("without host access, the plan %j is refused", async (spec, said) => {
  await cluster.apply({ apiVersion: "v1", kind: "Namespace", metadata: { name: "guest" } });
  expect((await cluster.tryApply(plan(spec, { namespace: "guest" }))).stderr).toContain(said);
});

test("only an administrator's plan may include the cluster, and nobody writes a backup's task", async () => {
  const editor = cluster.host.file(
    "editor",
    await cluster.ctl("create", "kubeconfig", "editor", "--role", "edit"),
  );
  expect(
    (await cluster.tryApply(plan({ cluster: true }), "--kubeconfig", editor)).stderr,
  ).toContain("may not back the cluster up");
  const job = { backup: { step: "upload", plan: "nightly", repository, cluster: true } };
  expect(
    (await cluster.tryApply(task("forged", { job }), "--kubeconfig", editor)).stderr,
  ).toContain("only for a BackupPlan");
});

test("cp goes to and from a container and a Volume, with the right owners, and follows no link onto the node", async () => {
  const { host } = cluster;
  await cluster.apply([
    volume("files", {}),
    task("holder", { image: "busybox", user: "nobody", command: IDLE, ...mounting("files") }),
  ]);
  await cluster.task("holder", "Running");
  host.file("site/deep/page", "page");
  const inHolder = (script) => cluster.ctl("exec", "holder", "--", "sh", "-c", script);
  await inHolder(`mkdir /files/own; ln -s ${host.folder} /files/way-out`);
  await cluster.ctl("cp", "site", "holder:/tmp");
  await cluster.ctl("cp", "site/.", "volume/files:/own");
  expect(await inHolder("stat -c '%U %n' /tmp/site/deep/page /files/own/deep/page")).toBe(
    "nobody /tmp/site/deep/page\nnobody /files/own/deep/page",
  );
  await cluster.ctl("cp", "volume/files:/", "all");
  await cluster.ctl("cp", "holder:/www/index.html", "all/");
  expect(await host.run("cat", "all/own/deep/page", "all/index.html")).toBe("pagefrom the image");
  for (const args of [
    ["volume/files:way-out/site/deep/page", "leak"],
    ["site", "volume/files:way-out/"],
    ["holder:/nothing", "x"],
    ["site", "holder:/no/such"],
  ]) {
    expect(await cluster.try("cp", ...args)).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/there is no/),
    });
  }
});
