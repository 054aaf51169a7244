import { beforeAll, describe, expect, test } from "vitest";
import { send, underLoad } from "../support/http.ts";
import {
  Cluster,
  deployment,
  Docker,
  IDLE,
  service,
  startRegistry,
  task,
  until,
  useLab,
  volume,
  WEB,
} from "../support/lab.ts";
import { Project } from "../support/project.ts";

// What `apply` promises of a rollout, with no Release involved.

const lab = useLab();
let host, docker, cluster;

const server = { image: "busybox", restart: "always", command: ["sh", "-c", WEB] };
const probe = { readinessProbe: { tcpSocket: { port: 8080 }, periodSeconds: 0.5 } };
const compose = (name, services) =>
  new Project(cluster, name).write({ "compose.yaml": { services } });
const apply = (project, env = {}) =>
  project.spawn(["apply", "-f", "compose.yaml", "--wait", "--timeout", "60s"], { env }).done;
const succeeded = { code: 0 };

/** Builds an image from busybox. */
function build(tag, ...lines) {
  return host
    .start(["docker", "build", "-t", tag, "-"], { input: ["FROM busybox", ...lines].join("\n") })
    .output();
}

beforeAll(async () => {
  host = await lab.host("h1");
  docker = await Docker.on(host);
  cluster = await Cluster.start(host, { flags: ["--image-ttl", "1s"] });
});

describe("a one-shot", () => {
  test("waits for the database that was asked for, and not the one before", async () => {
    const environment = { V: "${V}" };
    const project = compose("race", {
      db: {
        ...server,
        environment,
        command: ["sh", "-c", `echo $$V >/www/index.html; sleep 1; ${WEB}`],
        healthcheck: { test: "wget -qO- 127.0.0.1:8080", interval: "30s", retries: 100 },
      },
      migrate: {
        image: "busybox",
        restart: "no",
        environment,
        command: ["sh", "-c", '[ "$$(wget -qO- db:8080)" = $$V ]'],
        depends_on: { db: { condition: "service_healthy" } },
      },
    });
    for (const V of ["1", "2", "3"]) expect(await apply(project, { V })).toMatchObject(succeeded);
  });

  test("that fails leaves the old tasks running, ends the wait, and runs again with the same command", async () => {
    const project = compose("gate", {
      migrate: { image: "busybox", command: "test -e /flags/${V}", volumes: ["./flags:/flags"] },
      web: {
        ...server,
        environment: { V: "${V}" },
        depends_on: { migrate: { condition: "service_completed_successfully" } },
      },
    }).write({ "flags/1": "" });
    expect(await apply(project, { V: "1" })).toMatchObject(succeeded);
    const before = await project.identityOf("web");

    const failed = await apply(project, { V: "2" });
    expect(failed.code).toBe(1);
    expect(failed.stdout).toContain("deployment/gate-web has stalled");
    const running = (await project.tasksOf("web")).filter(
      ({ status }) => status.phase === "Running",
    );
    expect(running.map(({ metadata }) => metadata.uid)).toEqual([before.split(" ")[0]]);

    project.write({ "flags/2": "" });
    expect(await apply(project, { V: "2" })).toMatchObject(succeeded);
    expect(await project.tasksOf("web")).toMatchObject([{ spec: { env: { V: "2" } } }]);

    expect((await apply(project, { V: "3" })).code).toBe(1);
    await cluster.ctl("rollout", "undo", "deployment/gate-web", "--to-revision", "1");
    await cluster.ctl("rollout", "status", "deployment/gate-web");
    expect(await project.tasksOf("web")).toMatchObject([{ spec: { env: { V: "1" } } }]);
  });

  test("that has completed is no trouble to `why`", async () => {
    const project = compose("calm", {
      migrate: { image: "busybox", command: "true" },
      web: { ...server, depends_on: { migrate: { condition: "service_completed_successfully" } } },
    });
    await cluster.ctl("create", "namespace", "calm");
    await project.ctl("apply", "-f", "compose.yaml", "--wait", "-n", "calm");
    expect(await project.try("why", "-n", "calm")).toMatchObject(succeeded);
  });
});

test.each([
  ["Deployment", "always", 8090],
  ["Task", undefined, 8092],
])(
  "an image that cannot be pulled does not stop the %s that holds the port",
  async (kind, restart, port) => {
    const web = { ...server, restart, image: "${IMAGE}", ports: [`${port}:8080`] };
    const project = compose(`pull-${kind.toLowerCase()}`, { web });
    await apply(project, { IMAGE: "busybox" });
    const before = await project.identityOf("web");
    const { code, stdout, stderr } = await apply(project, { IMAGE: "127.0.0.1:5000/absent:1" });
    expect([code, stdout + stderr]).toEqual([1, expect.stringContaining("cannot be pulled")]);
    expect(await project.identityOf("web")).toBe(before);
    await docker.run("tag", "busybox", `other-${port}`);
    expect(await apply(project, { IMAGE: `other-${port}` })).toMatchObject(succeeded);
    expect(await project.identityOf("web")).not.toBe(before);
  },
);

test("a Compose service keeps one address, on every port, when its task is replaced", async () => {
  const project = compose("stable", {
    web: { ...server, environment: { V: "${V}" } },
    client: { ...server, command: ["sh", "-c", IDLE] },
  });
  await apply(project, { V: "1" });
  const [{ metadata }] = await project.tasksOf("client");
  const inClient = (script) => cluster.ctl("exec", metadata.name, "--", "sh", "-c", script);
  const [address] = (await inClient("ping -c1 -W1 web; true")).match(/\d+\.\d+\.\d+\.\d+/);
  await apply(project, { V: "2" });
  await until(
    "the old task has gone",
    async () => (await cluster.tasks("orchctl.dev/service=stable-web")).length === 1,
  );
  expect(await inClient(`wget -qO- ${address}:8080`)).toBe("from the image");
});

test("an Ingress routes to a Compose service, and one that leads nowhere fails the wait", async () => {
  const ingress = (name) => ({
    apiVersion: "networking.k8s.io/v1",
    kind: "Ingress",
    metadata: { name: "site" },
    spec: { defaultBackend: { service: { name, port: { number: 8080 } } } },
  });
  const site = `http://127.0.0.1:${await host.forward(80)}`;
  await apply(
    compose("site", {
      web: { ...server, healthcheck: { test: "wget -qO- 127.0.0.1:8080", interval: "30s" } },
    }),
  );
  await cluster.apply(ingress("site-web"), "--wait");
  expect((await send(site)).text).toBe("from the image\n");
  expect(await cluster.tryApply(ingress("misspelt"), "--wait")).toMatchObject({ code: 1 });
  expect((await send(site)).text).toContain("a service that does not exist");
});

test("service_healthy waits for the image's own HEALTHCHECK", async () => {
  await build("checked", "HEALTHCHECK --interval=30s --retries=100 CMD wget -qO- 127.0.0.1:8080");
  const project = compose("checked", {
    db: { ...server, image: "checked", command: ["sh", "-c", `sleep 3; ${WEB}`] },
    user: {
      image: "busybox",
      restart: "no",
      command: "wget -qO- db:8080",
      depends_on: { db: { condition: "service_healthy" } },
    },
  });
  expect(await apply(project)).toMatchObject(succeeded);
});

test("a revision that crash-loops soon after it was ready is rolled back", async () => {
  const running = (command) =>
    deployment("slow", { image: "busybox", command }, { minUptimeSeconds: 1 });
  await cluster.apply(running(IDLE), "--wait");
  await cluster.apply(running("sleep 2; exit 1"), "--wait");
  await expect
    .poll(async () => (await cluster.json("get", "deployment/slow")).status.phase)
    .toBe("RolledBack");
});

test("a revision keeps its image when the tag moves", async () => {
  const { address } = await startRegistry(host);
  const image = `${address}/app:latest`;
  async function publish(version) {
    await build(image, `ENV VERSION=${version}`);
    await docker.run("push", image);
    await docker.run("rmi", image);
  }
  const versionRunning = async () => {
    await cluster.ctl("rollout", "status", "deployment/moved");
    const tasks = await cluster.tasks("app=moved");
    const { metadata } = tasks.find((each) => !each.metadata.deletionTimestamp);
    return cluster.ctl("exec", metadata.name, "--", "sh", "-c", "echo $VERSION");
  };
  await publish(1);
  await cluster.apply(
    deployment("moved", { image, imagePullPolicy: "Always", command: WEB, ...probe }),
    "--wait",
  );
  await publish(2);
  await cluster.ctl("rollout", "restart", "deployment/moved");
  expect(await versionRunning()).toBe("2");
  await cluster.ctl("rollout", "undo", "deployment/moved");
  expect(await versionRunning()).toBe("1");
  await cluster.ctl("delete", "tasks", "-l", "app=moved");
  await expect.poll(versionRunning).toBe("1");
});

test("tasks that only read a Volume roll with no gap, and a writer's stop is explained", async () => {
  const site = (readOnly, version) =>
    deployment(
      "readers",
      {
        image: "busybox",
        command: WEB,
        env: { version },
        volumes: [{ name: "assets", volume: { name: "assets" } }],
        volumeMounts: [{ name: "assets", mountPath: "/assets", readOnly }],
        ...probe,
      },
      { strategy: { type: "RollingUpdate", rollingUpdate: { maxSurge: 1, maxUnavailable: 0 } } },
    );
  const ports = [{ port: 8080, nodePort: 30_081 }];
  await cluster.apply(
    [volume("assets", {}), site(true, "1"), service("readers", { type: "NodePort", ports })],
    "--wait",
  );
  const url = `http://127.0.0.1:${await host.forward(30_081)}`;
  const answers = await underLoad(
    () => send(url),
    () => cluster.apply(site(true, "2"), "--wait"),
  );
  expect(Object.keys(answers)).toEqual(["200 from the image"]);

  await cluster.apply(site(false, "3"), "--wait");
  expect((await cluster.json("get", "deployment/readers")).status.conditions).toContainEqual(
    expect.objectContaining({ type: "StopsFirst", message: expect.stringContaining("assets") }),
  );
});

test("what waits for a Deployment to be ready can reach its Service at once", async () => {
  for (const name of ["api1", "api2", "api3"]) {
    const caller = {
      image: "busybox",
      command: `wget -qO- ${name}`,
      dependsOn: [{ kind: "Deployment", name, when: "Ready" }],
    };
    await cluster.apply(
      [
        deployment(name, { image: "busybox", command: WEB, ...probe }),
        service(name, { ports: [{ port: 80, targetPort: 8080 }] }),
        task(`${name}-caller`, caller),
      ],
      "--wait",
    );
    expect((await cluster.task(`${name}-caller`, "Completed")).status.attempts).toBe(1);
  }
});

describe("a private image", () => {
  const login = { user: "reader", password: "made-up-password" };
  let address;

  beforeAll(async () => {
    ({ address } = await startRegistry(host, login));
    const pushing = ["--config", `${host.folder}/pusher`];
    await docker.run(...pushing, "login", "-u", login.user, "-p", login.password, address);
    for (const name of ["stored", "helped", "base"]) {
      await build(`${address}/${name}`, `ENV NAME=${name}`);
      await docker.run(...pushing, "push", `${address}/${name}`);
      await docker.run("rmi", `${address}/${name}`);
    }
  });

  const job = { restart: "no", command: ["sh", "-c", "echo is $$NAME"] };
  const run = (project, config, ...flags) =>
    project
      .write({ "docker/config.json": config })
      .spawn(["run", "-f", "compose.yaml", ...flags], {
        env: {
          DOCKER_CONFIG: `${project.folder}/docker`,
          PATH: `${project.folder}/bin:${host.env.PATH}`,
        },
      })
      .output();
  const auths = () => ({ auths: { [address]: { auth: btoa(`${login.user}:${login.password}`) } } });

  test("is pulled with the caller's login, also under run --local", async () => {
    const project = compose("stored", { job: { ...job, image: `${address}/stored` } });
    expect(await run(project, auths(), "--local")).toContain("is stored");
  });

  test("is pulled with what a credential helper says", async () => {
    const project = compose("helped", { job: { ...job, image: `${address}/helped` } }).write({
      "bin/docker-credential-test": `#!/bin/sh\necho '${JSON.stringify({ Username: login.user, Secret: login.password })}'`,
    });
    expect(await run(project, { credHelpers: { [address]: "test" } })).toContain("is helped");
  });

  test("can be what a build starts from", async () => {
    const project = compose("base", { job: { ...job, build: "app" } }).write({
      "app/Dockerfile": `FROM ${address}/base`,
    });
    expect(await run(project, auths())).toContain("is base");
  });
});
