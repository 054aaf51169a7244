import { beforeAll, beforeEach, describe, expect, test } from "vitest";
import {
  Cluster,
  deployment,
  Docker,
  IDLE,
  service,
  task,
  until,
  useLab,
  WEB,
} from "../support/lab.ts";

const lab = useLab();
let host, docker;

const web = {
  image: "busybox",
  command: WEB,
  readinessProbe: { httpGet: { port: 8080 }, periodSeconds: 0.5 },
};
const conditionOf = async (cluster, type) =>
  (await cluster.json("get", "nodes")).items[0].status.conditions.find(
    (each) => each.type === type,
  );

beforeAll(async () => {
  host = await lab.host("h1");
  docker = await Docker.on(host, { "live-restore": true });
});

describe("healing", () => {
  let cluster, agent;
  const runningIds = (name) => docker.containers("--filter", `label=orchctl.dev/task=${name}`);

  beforeAll(async () => {
    cluster = await Cluster.start(host, { flags: ["--no-agent", "--node-grace", "60s"] });
    agent = await cluster.addNode(host);
    return () => Promise.all([agent.stop(), cluster.server.stop()]);
  });

  beforeEach(async () => {
    await cluster.apply(
      task("web", {
        ...web,
        restartPolicy: "Always",
        backoff: { initial: "100ms" },
        livenessProbe: { httpGet: { port: 8080 }, initialDelaySeconds: 1, periodSeconds: 0.2 },
      }),
      "--wait",
    );
    return () => cluster.ctl("delete", "task/web");
  });

  test("a container that stops answering its liveness probe is restarted, also while the server is down", async () => {
    const breakIt = async () => {
      const [id] = await runningIds("web");
      await docker.run("exec", id, "rm", "/www/index.html");
      await until("another container runs", async () =>
        (await runningIds("web")).some((other) => other !== id),
      );
    };
    await breakIt();
    await cluster.server.stop("SIGKILL");
    await breakIt();
    await cluster.server.start();
    const { status } = await cluster.task(
      "web",
      (each) => each.status.ready && each.status.attempts === 3,
    );
    expect(status.history).toEqual(
      [1, 2].map((attempt) =>
        expect.objectContaining({
          attempt,
          reason: "LivenessProbeFailed",
          message: expect.stringContaining("answered 404"),
        }),
      ),
    );
  });

  test("containers outlive their agent, which adopts them and learns the exit code that it missed", async () => {
    await cluster.apply(
      task("job", {
        image: "busybox",
        command: "echo started; until [ -e /tmp/go ]; do sleep 0.1; done; exit 7",
      }),
    );
    const { containerID } = (await cluster.task("job", "Running")).status;
    const survivors = await runningIds("web");
    await agent.stop("SIGKILL");
    await docker.run("exec", "--detach", containerID, "touch", "/tmp/go");
    await docker.run("wait", containerID);
    await agent.start();
    expect((await cluster.task("job", "Failed")).status).toMatchObject({
      exitCode: 7,
      attempts: 1,
    });
    expect(await cluster.ctl("logs", "job")).toBe("started");
    expect(await runningIds("web")).toEqual(survivors);
  });

  test("while Docker is away a live container is unknown, not dead, and is never doubled", async () => {
    const before = await cluster.task("web");
    await docker.stop();
    expect(
      (await cluster.task("web", ({ status }) => status.reason === "RuntimeUnavailable")).status,
    ).toMatchObject({ phase: "Running", message: expect.stringContaining("Start Docker") });
    await docker.start();
    const after = await cluster.task("web", ({ status }) => status.reason === undefined);
    expect(after.status).toMatchObject({
      attempts: before.status.attempts,
      containerID: before.status.containerID,
    });
    expect(await runningIds("web")).toEqual([before.status.containerID]);
  });
});

describe("an agent that may not manage the network", () => {
  test("still serves names and ports, and says what is missing", async () => {
    const cluster = await Cluster.start(host, { flags: ["--no-manage-network"] });
    const rules = await host.run("nft", "list", "tables");
    await cluster.apply(
      [
        deployment("site", web),
        deployment("late", web),
        service("site", { type: "LoadBalancer", ports: [{ port: 8080 }] }),
        task("client", { image: "busybox", command: IDLE, restartPolicy: "Always" }),
      ],
      "--wait",
    );
    const fetchByName = (name) =>
      until(`${name} answers`, () =>
        cluster.ctl("exec", "client", "--", "timeout", "3", "wget", "-qO-", `http://${name}:8080/`),
      );
    for (const name of ["site", "site.default", "site.default.svc.cluster.local"]) {
      expect(await fetchByName(name)).toBe("from the image");
    }
    expect(
      await until("the port answers", () =>
        host.run("busybox", "wget", "-qO-", "http://127.0.0.1:8080/"),
      ),
    ).toBe("from the image");

    await cluster.apply(service("late", { ports: [{ port: 8080 }] }));
    expect(await fetchByName("late")).toBe("from the image");
    expect(await conditionOf(cluster, "NetworkReady")).toMatchObject({
      status: "False",
      message: expect.stringMatching(/--no-manage-network.*Missing: /),
    });
    expect(await host.run("nft", "list", "tables")).toBe(rules);
    await cluster.server.stop();
  });

  test("reports a range that clashes with the host's routes", async () => {
    const cluster = await Cluster.start(host, { flags: ["--cluster-cidr", "192.0.0.0/16"] });
    await expect
      .poll(async () => (await conditionOf(cluster, "NetworkReady"))?.message)
      .toMatch(/192\.0\.0\.0\/16 clashes with this machine's route to 192\.0\.2\.0\/24/);
    await cluster.server.stop();
  });
});

test("probes and port-forward work where the agent cannot reach containers' addresses", async () => {
  // As with Docker Desktop, the engine's networks are somewhere else, and only its socket is here.
  const desk = await lab.host("desk");
  desk.env.DOCKER_HOST = host.env.DOCKER_HOST;
  const cluster = await Cluster.start(desk);
  const probed = (name, readinessProbe) =>
    task(name, {
      ...web,
      restartPolicy: "Always",
      readinessProbe: { timeoutSeconds: 10, ...readinessProbe },
    });
  await cluster.apply(
    [probed("http", { httpGet: { port: 8080 } }), probed("tcp", { tcpSocket: { port: 8080 } })],
    "--wait",
  );
  await cluster.apply(probed("closed", { tcpSocket: { port: 9 } }));
  expect(
    (await cluster.task("closed", ({ status }) => status.reason === "NotReady")).status,
  ).toMatchObject({ ready: false, message: expect.stringContaining("refused") });

  await cluster.spawn(["port-forward", "http", "18080:8080"]).printed(/Forwarding/);
  expect(await desk.run("busybox", "wget", "-qO-", "http://127.0.0.1:18080/")).toBe(
    "from the image",
  );
});
