import { readdirSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { Cluster, Docker, pipeline, until, useLab } from "../support/lab.ts";
import { passOddTrees } from "../support/odd-trees.ts";

const lab = useLab();
const container = { image: "busybox" };

describe.each(["root", "an ordinary user"])("as %s", (user) => {
  let host, cluster;
  const volumes = () => readdirSync(`${cluster.server.dataDir}/agent/volumes`);
  beforeAll(async () => {
    ({ host } = await Docker.on(await lab.host(user === "root" ? "h1" : "h2")));
    if (user !== "root") host = await host.withoutRoot();
    cluster = await Cluster.start(host);
  });

  test.each([
    ["a process", "a container", { to: container }],
    ["a container", "a container", { from: container, to: container }],
    ...(user === "root"
      ? [["a container", "a process", { from: container }]]
      : [["a process", "a process", {}]]),
  ])(
    "odd trees pass whole from %s to %s, and their workspace is erased",
    async (_, __, runtimes) => {
      for (const { made, fetched, shared } of await passOddTrees(cluster, "odd", runtimes)) {
        expect({ fetched, shared }).toEqual({ fetched: made, shared: made });
      }
      await cluster.ctl("delete", "pipeline", "odd", "--timeout", "60s");
      expect(volumes()).toEqual([]);
      await expect.poll(() => readdirSync(`${cluster.server.dataDir}/agent/tasks`)).toEqual([]);
    },
  );

  test("a file that cannot be read fails only its step, by name", async () => {
    const step = {
      name: "a",
      command: "mkdir out; echo x >out/locked; chmod 0 out/locked",
      artifacts: [{ name: "out", path: "out" }],
    };
    await cluster.tryApply(pipeline("locked", { tasks: [step] }), "--wait");
    const unreadable = {
      reason: "ArtifactUnreadable",
      message: expect.stringContaining("out/locked"),
    };
    expect((await cluster.task("locked-1.a")).status).toMatchObject(
      user === "root" ? { reason: "Completed" } : unreadable,
    );
  });

  test("a container's outputs are read, whatever its umask", async () => {
    const step = { name: "a", ...container, command: 'umask 077; echo k=v >>"$ORCH_OUTPUT"' };
    await cluster.apply(pipeline("strict", { tasks: [step] }), "--wait");
    expect((await cluster.task("strict-1.a")).status.outputs).toEqual({ k: "v" });
  });

  test("run --local leaves nothing that a container's root wrote", async () => {
    const objects = pipeline("local", {
      workspace: true,
      tasks: [{ name: "a", ...container, command: "mkdir -p x/y; echo z >x/y/z" }],
    });
    const { code, stderr } = await host.orchctl(["run", "--local", "-f", "-"], {
      input: JSON.stringify(objects),
    }).done;
    expect([code, stderr]).toEqual([0, expect.not.stringContaining("warning")]);
    expect(readdirSync(host.folder).filter((name) => name.startsWith("orchctl-"))).toEqual([]);
  });
});

test("why gives the error if a workspace cannot be erased, and the deletion finishes once it can", async () => {
  const docker = await Docker.on(await lab.host("h3"));
  const cluster = await Cluster.start(await docker.host.withoutRoot());
  await cluster.apply(
    pipeline("owned", {
      workspace: true,
      tasks: [{ name: "a", ...container, command: "mkdir -p x/y" }],
    }),
    "--wait",
  );
  await until(
    "its container has gone",
    async () => (await docker.containers("--all")).length === 0,
  );
  await docker.stop();
  const deletion = cluster.spawn(["delete", "pipeline", "owned"]);
  await expect
    .poll(async () => (await cluster.try("why", "pipeline/owned")).stdout)
    .toMatch(/cannot\s+be\s+erased:\s+EACCES/);
  await docker.start();
  await docker.host.withoutRoot();
  expect((await deletion.done).code).toBe(0);
});
