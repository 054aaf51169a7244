import { randomBytes } from "node:crypto";
import { renameSync, rmSync, writeFileSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { formCluster, startMachines } from "../../hack/lab/fleet.ts";
import { Cluster, Docker, secret, task, until, useLab } from "../support/lab.ts";
import { Project } from "../support/project.ts";

const lab = useLab();
let machines, cluster, laptop;
let tasksMade = 0;

const folder = (name, files) => new Project(cluster, name, laptop).write(files);
const dockerfile = (...lines) => ["FROM busybox", ...lines].join("\n");

async function build(project, ...flags) {
  const { code, stdout, stderr } = await project.try(
    "build",
    ".",
    "--name",
    project.name,
    ...flags,
  );
  return { code, image: stdout.trim(), log: stderr };
}

/** What a command prints in an image, on a node. */
async function printedIn(image, command, nodeName?, on = cluster) {
  const name = `user-${++tasksMade}`;
  await on.apply(task(name, { image, command, nodeName }), "--wait");
  return on.ctl("logs", name);
}

beforeAll(async () => {
  machines = await startMachines(lab, 2);
  ({ cluster } = await formCluster(machines));
  laptop = await lab.host("laptop");
});

test("an image is built once, runs on every node, and an edit moves only what changed", async () => {
  const project = folder("site", {
    Dockerfile: dockerfile("COPY large /", "COPY small /"),
    large: randomBytes(20 * 2 ** 20),
    small: "one",
  });
  const first = await build(project);
  expect(first.log).toMatch(/Uploaded 20.*MiB of 20/);
  for (const node of ["h1", "h2"]) {
    expect(await printedIn(first.image, "cat /small", node)).toBe("one");
  }
  expect(await build(project)).toEqual({ code: 0, image: first.image, log: "" });

  const second = await build(project.write({ small: "two" }));
  expect(second.log).toMatch(/Uploaded [\d.]+KiB of 20/);
  expect(second.log).toContain("1 of its 3 layers were new");
  const sent = () =>
    machines[1].host.run("sh", "-c", "awk '/eth0/ { print $2 + $10 }' /proc/net/dev").then(Number);
  const before = await sent();
  for (const node of ["h1", "h2"]) {
    expect(await printedIn(second.image, "cat /small", node)).toBe("two");
  }
  expect((await sent()) - before).toBeLessThan(2 ** 20);
});

test("a build takes arguments, a target and secrets, and leaves out what .dockerignore names", async () => {
  await cluster.apply(secret("registry", { token: "made-up-token" }));
  const project = folder("options", {
    "docker/Build": [
      "FROM busybox AS wanted",
      "ARG WORD",
      "COPY . /app",
      'RUN --mount=type=secret,id=token echo "$WORD $(wc -c </run/secrets/token)" >/said; cat /run/secrets/token',
      "FROM wanted",
      "RUN false",
    ].join("\n"),
    ".dockerignore": "**/*.log\n!keep.log\ndocker",
    "deep/a.log": "",
    "keep.log": "",
  });
  const flags = [
    "-f",
    "docker/Build",
    "--target",
    "wanted",
    "--build-arg",
    "WORD=a b&c",
    "--secret",
    "token=registry/token",
  ];
  const { image, log } = await build(project, ...flags);
  expect(log).not.toContain("made-up-token");
  expect(
    await printedIn(image, "cat /said; find /app -name *.log; ls /run/secrets 2>/dev/null; true"),
  ).toBe("a b&c 13\n/app/keep.log");
});

test("a failed build names the step and shows its output, and can be tried again", async () => {
  const project = folder("broken", {
    Dockerfile: dockerfile("RUN true", "RUN echo no compiler; exit 7"),
  });
  for (let tries = 0; tries < 2; tries++) {
    const { code, log } = await build(project);
    expect(code).toBe(1);
    expect(log).toContain("[build broken] no compiler");
    expect(log).toMatch(/step \[3\/3\] RUN echo no compiler; exit 7 failed/);
  }
});

test("an image is stored although the server cannot take it at first", async () => {
  const blobs = `${cluster.server.dataDir}/blobs`;
  const building = build(folder("patient", { Dockerfile: dockerfile("RUN sleep 3; touch /done") }));
  const job = async (step) =>
    (await cluster.tasks()).find(({ metadata }) => metadata.name.match(`^patient.*\\.${step}`));
  await until("it has its context", async () => {
    const { name } = (await job("build"))?.metadata ?? {};
    return name && (await cluster.try("logs", name)).stdout.includes("RUN sleep");
  });
  renameSync(blobs, `${blobs}.aside`);
  writeFileSync(blobs, "");
  try {
    await until("storing has failed", async () => (await job("store"))?.status.history);
  } finally {
    rmSync(blobs);
    renameSync(`${blobs}.aside`, blobs);
  }
  const { code, image } = await building;
  expect(code).toBe(0);
  for (const node of ["h1", "h2"]) expect(await printedIn(image, "ls /done", node)).toBe("/done");
});

test("`apply` and `run` build too, and `convert` shows what would be built", async () => {
  const job = { build: ".", restart: "no", command: "cat /word" };
  const project = folder("job", {
    "compose.yaml": { services: { job } },
    Dockerfile: dockerfile("COPY word /"),
    word: "one",
  });
  expect(await project.ctl("convert", "-f", "compose.yaml")).toContain("kind: Image");
  await project.ctl("apply", "-f", "compose.yaml", "--wait");
  expect(await cluster.ctl("logs", "job-job")).toBe("one");
  expect(await project.write({ word: "two" }).ctl("run", "-f", "compose.yaml")).toMatch(/\btwo$/m);
});

describe("in another namespace, without host access", () => {
  beforeAll(() => cluster.ctl("create", "namespace", "tenant"));

  test("an image cannot be named", async () => {
    const { image } = await build(
      folder("private", { Dockerfile: dockerfile("RUN touch /private") }),
    );
    await cluster.apply(task("other", { image }), "-n", "tenant");
    await expect
      .poll(async () => (await cluster.json("get", "task/other", "-n", "tenant")).status.reason)
      .toBe("ImageUnavailable");
  });

  test("a build cannot have the node fetch a URL", async () => {
    const project = folder("fetcher", { Dockerfile: dockerfile("ADD http://127.0.0.1:9/file /") });
    expect(await build(project, "-n", "tenant")).toMatchObject({
      code: 1,
      log: expect.stringMatching(/needs\s+a\s+namespace\s+with\s+host\s+access/),
    });
  });

  test("a build's cache mounts are its namespace's own", async () => {
    const using = (script) => ({
      Dockerfile: dockerfile(`RUN --mount=type=cache,target=/cache ${script}`),
    });
    await cluster.ctl("cordon", "h2");
    await build(folder("writer", using("touch /cache/left")));
    const reader = await build(folder("reader", using("test ! -e /cache/left")), "-n", "tenant");
    await cluster.ctl("uncordon", "h2");
    expect(reader.code).toBe(0);
  });
});

test("a backup has the images, so a cluster restored on a new machine runs them", async () => {
  const { image } = await build(folder("kept", { Dockerfile: dockerfile("RUN echo kept >/word") }));
  const backup = `${lab.folder}/backup.tgz`;
  await cluster.ctl("backup", backup);
  const host = await lab.host("new");
  await Docker.on(host);
  const dataDir = `${host.folder}/restored`;
  await host.orchctl(["restore", backup, "--data-dir", dataDir]).output();
  const restored = await Cluster.start(host, { dataDir });
  expect(await printedIn(image, "cat /word", "new", restored)).toBe("kept");
});
