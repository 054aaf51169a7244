import { beforeAll, describe, expect, test } from "vitest";
import {
  Cluster,
  deployment,
  Docker,
  pipeline,
  secret,
  service,
  startRegistry,
  useLab,
  WEB,
} from "../support/lab.ts";
import { Repository } from "../support/repository.ts";
import { phasesOf } from "../support/runs.ts";

// What only steps in containers show: owners of files, names of services, and images.

const lab = useLab();
let host, docker, cluster;

beforeAll(async () => {
  host = await lab.host("h1");
  docker = await Docker.on(host);
  cluster = await Cluster.start(host);
});

const defaults = { image: "busybox", shell: "sh" };

/** Returns what its steps printed. */
async function run(name, spec) {
  await cluster.apply(pipeline(name, { trigger: "Manual", defaults, ...spec }));
  return cluster.ctl("start", name, "--wait");
}

describe("fetched artifacts", () => {
  const make = {
    name: "make",
    workingDir: "/tmp",
    command:
      "mkdir dist; echo VERSION >dist/conf; chmod 640 dist/conf; ln dist/conf dist/same; echo one >file",
    artifacts: [
      { name: "dist", path: "dist" },
      { name: "file", path: "file" },
      { name: "some", path: "d*/c*" },
    ],
  };
  const fetching = (...paths) => paths.map(([name, path]) => ({ from: "make", name, path }));

  test.each([
    ["1000", "1000:0"],
    ["nobody", "65534:65534"],
    ["0", "0:0"],
  ])("are ordinary files of the user %s, with their modes", async (user, owner) => {
    const use = {
      name: "use",
      user,
      workingDir: "/tmp",
      dependsOn: ["make"],
      fetch: fetching(["dist"], ["file", "deep/er/file"], ["some"]),
      command:
        "stat -c '%u:%g %a' dist/conf; sed -i s/VERSION/1/ dist/conf; mv dist public; mv deep/er/file deep; ls some/dist; stat -c %u:%a /tmp",
    };
    expect((await run(`owner-${user}`, { tasks: [make, use] })).match(/(?<=\[use\] ).*/g)).toEqual([
      `${owner} 640`,
      "conf",
      "0:1777",
    ]);
  });

  test("stay whole in a workspace, which a step without root can write after one with", async () => {
    const tasks = [
      make,
      {
        name: "fetch",
        dependsOn: ["make"],
        fetch: fetching(["file"], ["dist", "."]),
        command: "mkdir src",
      },
      {
        name: "later",
        dependsOn: ["fetch"],
        user: "1000",
        workingDir: "build",
        command: "touch c ../src/b; cat ../file ../conf | xargs",
      },
    ];
    expect(await run("workspace", { workspace: true, tasks })).toContain("[later] one VERSION");
  });

  test("reach a container with a read-only root, and an init container", async () => {
    const fetch = fetching(["file", "/file"]);
    const initContainers = [{ name: "look", image: "busybox", command: "test -s /file" }];
    const tasks = [
      make,
      {
        name: "fixed",
        dependsOn: ["make"],
        fetch,
        securityContext: { readOnlyRootFilesystem: true },
        command: "test -s /file",
      },
      { name: "init", dependsOn: ["make"], fetch, initContainers, command: "test -s /file" },
    ];
    expect(await run("unusual", { tasks })).toContain("completed");
  });
});

test("a service step's name is its own Run's, before the namespace's", async () => {
  const probe = { readinessProbe: { tcpSocket: { port: 8080 }, periodSeconds: 0.5 } };
  await cluster.apply(
    [
      deployment("db", { image: "busybox", command: WEB, ...probe }),
      service("db", { ports: [{ port: 8080 }] }),
    ],
    "--wait",
  );
  const dependsOn = [{ name: "db", when: "Ready" }];
  const tasks = [
    {
      name: "db",
      image: "busybox",
      restartPolicy: "Always",
      command: `echo $ORCH_RUN_ID >/www/index.html; ${WEB}`,
      ...probe,
    },
    { name: "container", image: "busybox", dependsOn, command: "wget -qO- db:8080" },
    {
      name: "process",
      dependsOn,
      env: { DB: "${{ tasks.db.outputs.address }}" },
      command: "busybox wget -qO- $DB:8080",
    },
  ];
  const said = await run("named", { defaults: {}, tasks });
  expect(said.match(/\] named-1$/gm)).toHaveLength(2);
  expect(await cluster.ctl("get", "services", "-o", "name")).toBe("service/db");
  const input = JSON.stringify(pipeline("local", { tasks }));
  expect(
    (await host.orchctl(["run", "--local", "-f", "-"], { input }).output()).match(/\] local-1$/gm),
  ).toHaveLength(2);
});

test("a step without root owns its source and its cache, and runs again when its image changes", async () => {
  const repository = await Repository.create(host, "owned", { "src/a": "one" });
  await docker.run("tag", "busybox", "tool");
  const step = {
    name: "a",
    image: "tool",
    user: "1000",
    inputs: ["src"],
    cache: [{ name: "deps", path: "/deps" }],
    command:
      "sed -i s/one/two/ src/a; echo >>/deps/runs; echo $PWD $(stat -c %u .) $(wc -l </deps/runs)",
  };
  expect(await run("owned", { source: { git: repository.folder }, tasks: [step] })).toContain(
    "[a] /workspace 1000 1",
  );
  await cluster.ctl("start", "owned", "--wait");
  expect((await phasesOf(cluster, "owned-2")).a).toBe("Reused");
  await host
    .start(["docker", "build", "-t", "tool", "-"], { input: "FROM busybox\nENV A=1" })
    .output();
  expect(await cluster.ctl("start", "owned", "--wait")).toContain("[a] /workspace 1000 2");
});

test("a build step builds from the workspace, pushes with a login, and gives a later step its image", async () => {
  const { address } = await startRegistry(host, { user: "ci", password: "made-up-password" });
  const config = JSON.stringify({
    auths: { [address]: { username: "ci", password: "made-up-password" } },
  });
  await cluster.apply(secret("login", { ".dockerconfigjson": config }));
  const repository = await Repository.create(host, "built", {
    Dockerfile: "FROM busybox\nARG WORD\nCOPY made /\nRUN echo $WORD >>/made",
  });
  const commit = await repository.git("rev-parse", "HEAD");
  const said = await run("built", {
    source: { git: repository.folder },
    workspace: true,
    variables: { WORD: "two" },
    tasks: [
      { name: "make", command: "echo one >made" },
      {
        name: "image",
        dependsOn: ["make"],
        imagePullSecrets: ["login"],
        build: { args: { WORD: "${{ vars.WORD }}" }, push: `${address}/app:\${{ source.commit }}` },
      },
      {
        name: "use",
        dependsOn: ["image"],
        image: "${{ tasks.image.outputs.image }}",
        command: "xargs </made",
      },
    ],
  });
  expect(said).toContain("[use] one two");
  const tags = await host.run(
    "busybox",
    "wget",
    "-qO-",
    `http://ci:made-up-password@${address}/v2/app/tags/list`,
  );
  expect(JSON.parse(tags).tags).toEqual([commit]);
  expect(await docker.run("images", "--format", "{{.Repository}}")).not.toContain(address);
});

test("under run --local a pipeline builds and deploys", async () => {
  const site = { build: ".", healthcheck: { test: "true" }, command: ["sh", "-c", WEB] };
  const repository = await Repository.create(host, "tried", {
    Dockerfile: "FROM busybox",
    "compose.yaml": JSON.stringify({ services: { site } }),
  });
  const input = JSON.stringify(
    pipeline("tried", {
      source: { git: "https://git.example.com/a.git" },
      tasks: [{ name: "ship", deploy: {} }],
    }),
  );
  const said = await host
    .orchctl(["run", "--local", "-f", "-"], { input, cwd: repository.folder })
    .output();
  expect(said).toContain("[ship] release/tried-1 is live");
});
