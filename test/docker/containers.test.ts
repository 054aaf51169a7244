import { beforeAll, describe, expect, test } from "vitest";
import { ConfigMaps } from "../../api/objects/config-map.ts";
import {
  Cluster,
  configMap,
  Docker,
  IDLE,
  pipeline,
  secret,
  startEtcd,
  startRegistry,
  task,
  until,
  useLab,
  WEB,
} from "../support/lab.ts";

const lab = useLab();
let host, docker, cluster, registry, registryProcess;
const login = { user: "ci", password: "registry-password" };

const box = (name, spec) => task(name, { image: "busybox", ...spec });
const containersOf = (name, ...flags) =>
  docker.containers("--filter", `label=orchctl.dev/task=${name}`, ...flags);
const inspect = async (id) => JSON.parse(await docker.run("inspect", id))[0];

beforeAll(async () => {
  host = await lab.host("h1");
  [docker, { address: registry, child: registryProcess }] = await Promise.all([
    Docker.on(host),
    startRegistry(host, login),
  ]);
  await docker.run("login", "-u", login.user, "-p", login.password, registry);
  for (const name of ["sqlite", "etcd", "collected"]) {
    await docker.run("tag", "busybox", `${registry}/team/${name}:1`);
    await docker.run("push", `${registry}/team/${name}:1`);
    await docker.run("rmi", `${registry}/team/${name}:1`);
  }
  cluster = await Cluster.start(host);
});

const pullSecret = (on) =>
  on.ctl(
    "create",
    "secret",
    "docker-registry",
    "login",
    "--docker-server",
    registry,
    "--docker-username",
    login.user,
    "--docker-password",
    login.password,
  );

describe.each(["sqlite", "etcd"])("on %s", (store) => {
  test("a pipeline pulls a private image, runs in order and leaves no container", async () => {
    const flags = store === "etcd" ? ["--etcd", (await startEtcd([host]))[0].url] : [];
    const others = new Set(await docker.containers("--all"));
    const own = await Cluster.start(host, { flags });
    await pullSecret(own);
    const watch = own.spawn(["get", "tasks", "-w"]);
    await watch.printed(/NAME/);
    // A pull that ends within an agent's first 50 ms is never reported.
    registryProcess.signal("SIGSTOP");
    const applied = own.apply(
      pipeline("release", {
        defaults: { image: `${registry}/team/${store}:1`, imagePullSecrets: ["login"] },
        tasks: [
          { name: "version", command: 'echo tag=1.4.2 >> "$ORCH_OUTPUT"' },
          {
            name: "ship",
            dependsOn: ["version"],
            env: { TAG: "${{ tasks.version.outputs.tag }}" },
            command: 'echo "shipping $TAG"',
          },
        ],
      }),
      "--wait",
    );
    await Promise.all([
      applied,
      watch.printed(/Pulling/).finally(() => registryProcess.signal("SIGCONT")),
    ]);
    expect(await own.ctl("logs", "release-1.ship")).toBe("shipping 1.4.2");
    await watch.printed(/release-1\.ship +Completed/);
    expect(watch.stdout).toMatch(/release-1\.version +Scheduled .* Pulling/);
    await expect
      .poll(async () => (await docker.containers("--all")).filter((id) => !others.has(id)))
      .toEqual([]);
    await own.server.stop();
  });
});

describe("images", () => {
  test("a misspelt image fails after bounded pulls, with the registry's reason and whatever its retries", async () => {
    await pullSecret(cluster);
    await cluster.apply(
      box("typo", { image: `${registry}/team/absent:1`, imagePullSecrets: ["login"], retries: 5 }),
    );
    const { status } = await cluster.task("typo", "Failed");
    expect(status).toMatchObject({
      reason: "ImagePullFailed",
      attempts: 1,
      message: expect.stringMatching(/manifest unknown.*Check its name/),
    });
  });

  test("a private image without a login says so, and Never does not pull", async () => {
    await cluster.apply([
      box("anonymous", { image: `${registry}/team/collected:1` }),
      box("never", { image: "absent", imagePullPolicy: "Never" }),
    ]);
    expect((await cluster.task("anonymous", "Failed")).status.message).toMatch(/imagePullSecrets/);
    expect((await cluster.task("never", "Failed")).status.message).toMatch(
      /imagePullPolicy is Never/,
    );
  });

  test("an unused image that the agent pulled is collected, and no other", async () => {
    const own = await Cluster.start(host, { flags: ["--image-ttl", "1s"] });
    await pullSecret(own);
    await own.apply(
      [
        box("pulled", {
          image: `${registry}/team/collected:1`,
          imagePullSecrets: ["login"],
          command: "true",
        }),
        box("present", { command: "true" }),
      ],
      "--wait",
    );
    await expect
      .poll(() => docker.run("images", "--format", "{{.Repository}}"))
      .not.toContain("collected");
    expect(await docker.run("images", "--format", "{{.Repository}}")).toContain("busybox");
    await own.server.stop();
  });
});

describe("a container", () => {
  test("gets its variables, user, folder, limits and ports", async () => {
    await cluster.apply(
      [
        secret("db", { password: "correct horse" }),
        box("web", {
          command: WEB,
          env: { MODE: "live", PASSWORD: "${{ secrets.db.password }}" },
          user: "nobody",
          workingDir: "/tmp",
          ports: [{ containerPort: 8080, hostPort: 18080 }, { containerPort: 9090 }],
          publishAllPorts: true,
          restartPolicy: "always",
          resources: { limits: { cpu: "500m", memory: "32Mi" } },
          readinessProbe: { httpGet: { port: 8080 } },
        }),
      ],
      "--wait",
    );
    const { status, spec } = await cluster.task("web");
    expect(spec.restartPolicy).toBe("Always");
    expect(
      await cluster.ctl("exec", "web", "--", "sh", "-c", 'echo "$MODE $PASSWORD $(id -u) $PWD"'),
    ).toBe("live correct horse 65534 /tmp");
    expect((await inspect(status.containerID)).HostConfig).toMatchObject({
      NanoCpus: 5e8,
      Memory: 32 * 2 ** 20,
      RestartPolicy: { Name: expect.stringMatching(/^(no)?$/) },
    });
    expect(status.ports).toEqual([
      expect.objectContaining({ containerPort: 8080, hostPort: 18080 }),
      expect.objectContaining({ containerPort: 9090 }),
    ]);
    expect(await host.run("busybox", "wget", "-qO-", "http://127.0.0.1:18080/")).toBe(
      "from the image",
    );
    expect(await cluster.ctl("top", "tasks")).toMatch(/web +\d+m +[\d.]+[KM]i/);
  });

  test("that cannot start says why", async () => {
    await docker.run(
      "run",
      "--detach",
      "--name",
      "squatter",
      "--publish",
      "18081:80",
      "busybox",
      "sleep",
      "600",
    );
    await cluster.apply([
      box("absent", { command: ["no-such-program"] }),
      box("clash", { command: "true", ports: [{ containerPort: 80, hostPort: 18081 }] }),
    ]);
    expect((await cluster.task("absent", "Failed")).status).toMatchObject({
      reason: "ExecutableNotFound",
      exitCode: 127,
      message: expect.stringContaining('"no-such-program"'),
    });
    expect((await cluster.task("clash", "Failed")).status).toMatchObject({
      reason: "PortInUse",
      message: expect.stringContaining("port 18081 is in use"),
    });
    await docker.run("rm", "--force", "squatter");
  });

  test("that runs out of memory is OOMKilled, with an event", async () => {
    await cluster.apply(
      box("greedy", {
        command: ["sh", "-c", "sleep 0.5; x=$(head -c 200000000 /dev/zero | tr '\\0' x)"],
        resources: { limits: { memory: "16Mi" } },
      }),
    );
    expect((await cluster.task("greedy", "Failed")).status).toMatchObject({
      reason: "OOMKilled",
      exitCode: 137,
    });
    await expect
      .poll(() => cluster.ctl("events", "--for", "task/greedy"))
      .toMatch(/Warning +OOMKilled .*16Mi/);
  });

  test("that passes its disk limit is killed", async () => {
    await cluster.apply(
      box("hoarder", {
        command: "head -c 5000000 /dev/zero >/tmp/big; sleep 600",
        resources: { limits: { disk: "1Mi" } },
      }),
    );
    expect((await cluster.task("hoarder", "Failed")).status.reason).toBe("DiskLimitExceeded");
  });

  test("with cleanup false stays until its Task is deleted", async () => {
    await cluster.apply(box("kept", { command: "echo done", cleanup: false }), "--wait");
    await expect.poll(() => cluster.ctl("logs", "kept")).toBe("done");
    expect(await containersOf("kept", "--all")).toHaveLength(1);
    await cluster.ctl("delete", "task/kept");
    expect(await containersOf("kept", "--all")).toEqual([]);
  });

  test("is gone when the deletion of its pipeline returns", async () => {
    await cluster.apply(
      pipeline("doomed", { tasks: [{ name: "a", image: "busybox", command: IDLE }] }),
    );
    await cluster.task("doomed-1.a", "Running");
    await cluster.ctl("delete", "pipeline", "doomed");
    expect(await containersOf("doomed-1.a", "--all")).toEqual([]);
    expect(await cluster.tasks("orchctl.dev/pipeline=doomed")).toEqual([]);
  });

  test("obeys its securityContext", async () => {
    const script = "id -u; id -G; touch /x 2>&1; grep -E 'CapBnd|NoNewPrivs' /proc/self/status";
    const securityContext = {
      runAsUser: 1000,
      runAsGroup: 2000,
      supplementalGroups: [3000],
      readOnlyRootFilesystem: true,
      allowPrivilegeEscalation: false,
      capabilities: { drop: ["ALL"], add: ["NET_ADMIN"] },
    };
    await cluster.apply(
      [
        box("narrow", { command: script, securityContext }),

        box("hosted", { command: "ip -o address", hostNetwork: true }),
      ],
      "--wait",
    );
    expect(await cluster.ctl("logs", "narrow")).toMatch(
      /^1000\n2000 3000\n.*Read-only.*\nCapBnd:\s+0+1000\nNoNewPrivs:\s+1$/,
    );
    expect(await cluster.ctl("logs", "hosted")).toContain(host.address);
    // A sandboxed machine may lack capabilities to give, so what was asked of Docker is checked.
    await cluster.apply(
      box("wide", {
        command: "true",
        restartPolicy: "Always",
        securityContext: { privileged: true },
      }),
    );
    const wide = await until("its container is seen", async () =>
      inspect((await containersOf("wide", "--all"))[0]),
    );
    expect(wide.HostConfig.Privileged).toBe(true);
    await cluster.ctl("delete", "task/wide");
    await cluster.apply(
      box("rooted", { command: "true", securityContext: { runAsNonRoot: true } }),
    );
    expect((await cluster.task("rooted", "Failed")).status.reason).toBe("RunsAsRoot");
  });

  test("mounts config, secrets and host files", async () => {
    host.file("host/note", "from the host\n");
    await cluster.apply(
      [
        configMap("site", { "a.conf": "A\n", "b.conf": "B\n" }),
        secret("key", { id: "x" }),
        box("mounts", {
          command:
            "cat /conf/deep/only /etc/b.conf /host/note; ls /conf; stat -c %a /key/id; touch /host/x /conf/x 2>&1 | grep -c Read-only",
          volumes: [
            {
              name: "picked",
              configMap: { name: "site", items: [{ key: "a.conf", path: "deep/only" }] },
            },
            { name: "all", configMap: { name: "site" } },
            { name: "key", secret: { secretName: "key", defaultMode: 0o400 } },
            { name: "host", hostPath: { path: `${host.folder}/host` } },
          ],
          volumeMounts: [
            { name: "picked", mountPath: "/conf" },
            { name: "all", mountPath: "/etc/b.conf", subPath: "b.conf" },
            { name: "key", mountPath: "/key" },
            { name: "host", mountPath: "/host", readOnly: true },
          ],
        }),
      ],
      "--wait",
    );
    expect(await cluster.ctl("logs", "mounts")).toBe("A\nB\nfrom the host\ndeep\n400\n2");
  });

  test("cannot reach the host through a link in a subPath or in its outputs", async () => {
    const volumes = [{ name: "v", emptyDir: {} }];
    await cluster.apply([
      box("sub", {
        command: "true",
        volumes,
        volumeMounts: [{ name: "v", mountPath: "/v", subPath: "out" }],
        initContainers: [
          {
            name: "plant",
            image: "busybox",
            command: "ln -s /etc /v/out",
            volumeMounts: [{ name: "v", mountPath: "/v" }],
          },
        ],
      }),
      box("link", { command: `ln -s ${host.file("private", "key=value\n")} "$ORCH_OUTPUT"` }),
    ]);
    expect((await cluster.task("sub", "Failed")).status.reason).toBe("UnsafeSubPath");
    expect((await cluster.task("link", "Failed")).status).toMatchObject({
      reason: "InvalidOutput",
    });
  });

  test("shares its network and volumes with init containers and sidecars, which are kept running", async () => {
    const volumeMounts = [{ name: "site", mountPath: "/www" }];
    await cluster.apply(
      box("trio", {
        command: `echo $IP; ${IDLE}`,
        env: { IP: "${{ task.ip }}" },
        restartPolicy: "Always",
        volumes: [{ name: "site", emptyDir: {} }],
        initContainers: [
          {
            name: "write",
            image: "busybox",
            command: "echo written first | tee /www/index.html",
            volumeMounts,
          },
        ],
        sidecars: [{ name: "serve", image: "busybox", command: WEB, volumeMounts }],
        readinessProbe: { httpGet: { port: 8080 } },
      }),
      "--wait",
    );
    const fetchPage = () =>
      cluster.ctl("exec", "trio", "--", "wget", "-qO-", "http://127.0.0.1:8080/");
    expect(await fetchPage()).toBe("written first");
    expect(await cluster.ctl("logs", "trio", "-c", "write")).toBe("written first");
    expect(await cluster.ctl("logs", "trio")).toBe((await cluster.task("trio")).status.address);

    await docker.run("kill", ...(await docker.containers("--filter", "name=-serve$")));
    expect(await until("the sidecar is back", fetchPage)).toBe("written first");
    await cluster.ctl("delete", "task/trio");
    expect(await containersOf("trio", "--all")).toEqual([]);
  });

  test("whose init container fails never starts", async () => {
    await cluster.apply(
      box("unborn", {
        command: "echo ran",
        initContainers: [{ name: "check", image: "busybox", command: "exit 4" }],
      }),
    );
    expect((await cluster.task("unborn", "Failed")).status).toMatchObject({
      reason: "InitFailed",
      exitCode: 4,
    });
    expect(await cluster.ctl("logs", "unborn")).toBe("");
  });

  test("runs its pre-stop hook before it gets the stop signal", async () => {
    await cluster.apply(
      box("polite", {
        command: "trap 'cat /tmp/hook; echo signalled; exit' USR1; touch /tmp/up; sleep 600 & wait",
        stopSignal: "SIGUSR1",
        restartPolicy: "Always",
        readinessProbe: { exec: { command: "test -e /tmp/up" } },
        lifecycle: { preStop: { exec: { command: "echo hooked >/tmp/hook" } } },
      }),
      "--wait",
    );
    await cluster.ctl("stop", "polite");
    expect(await cluster.ctl("logs", "polite")).toBe("hooked\nsignalled");
  });
});

test("variables that would not fit in a URL reach their container", async () => {
  const data = Object.fromEntries(["A", "B", "C", "D"].map((name) => [name, "%".repeat(100_000)]));
  await cluster.client.create(ConfigMaps, {
    metadata: { namespace: "default", name: "big" },
    data,
  });
  const spec = { envFrom: [{ configMapRef: { name: "big" } }], command: 'echo "$A$B$C$D" | wc -c' };
  await cluster.apply(box("roomy", spec), "--wait", "--timeout", "20s");
  expect(await cluster.ctl("logs", "roomy")).toBe("400001");
});

describe("steps of a Run", () => {
  const networkOf = (name) => cluster.ctl("logs", name);
  const step = (name, dependsOn, more = "") => ({
    name,
    dependsOn,
    image: "busybox",
    command: `readlink /proc/self/ns/net; ${more}`,
  });

  test("take turns in one network, but never share it at once or with another Run", async () => {
    const tasks = [
      step("a"),
      step("b", ["a"]),
      step("c", ["b"]),
      step("d", ["c"], "sleep 3"),
      step("e", ["c"], "sleep 3"),
    ];
    await cluster.apply([pipeline("one", { tasks }), pipeline("two", { tasks })], "--wait");
    const [a, b, c, d, e, other] = await Promise.all(
      ["one-1.a", "one-1.b", "one-1.c", "one-1.d", "one-1.e", "two-1.c"].map(networkOf),
    );
    expect([b, c]).toEqual([a, a]);
    expect(d).not.toBe(e);
    expect(other).not.toBe(c);
    await expect
      .poll(() => docker.containers("--all", "--filter", "label=orchctl.dev/sandbox"))
      .toEqual([]);
  });

  test("reach the API with an injected token", async () => {
    const command =
      'nc orchctl.internal "${ORCH_API_URL##*:}" -e true && grep -c BEGIN "$ORCH_API_CA_FILE" && echo "$ORCH_API_TOKEN"';
    await cluster.apply(
      pipeline("caller", {
        tasks: [{ name: "a", image: "busybox", injectApiToken: true, command }],
      }),
      "--wait",
    );
    expect(await cluster.ctl("logs", "caller-1.a")).toBe("1\n***");
  });

  test("still reach it once their agent has restarted", async () => {
    const command = `until [ -e /tmp/go ] && nc orchctl.internal "\${ORCH_API_URL##*:}" -e true; do sleep 0.1; done`;
    const tasks = [{ name: "a", image: "busybox", injectApiToken: true, command }];
    await cluster.apply(pipeline("outliving", { tasks }));
    const { status } = await cluster.task("outliving-1.a", "Running");
    await cluster.server.stop();
    await cluster.server.start();
    await host.run("docker", "exec", status.containerID, "touch", "/tmp/go");
    expect((await cluster.task("outliving-1.a", "Completed")).status.attempts).toBe(1);
  });
});

describe("a local run", () => {
  test("of a Gopher task file keeps the containers that it should", async () => {
    const file = host.file(
      "gopher.yaml",
      `version: v0.0.1
tasks:
  - {name: Stays, runner: busybox, command: [echo, hello]}
  - {name: goes, runner: busybox, command: [echo, bye], cleanup: true}
  - {name: broken, runner: busybox, command: ["false"], cleanup: true}
`,
    );
    const { code, stdout } = await host.orchctl(["run", "--local", "-f", file]).done;
    expect(code).toBe(1);
    expect(stdout).toContain("[Stays] hello");
    expect(
      await Promise.all(
        ["stays", "goes", "broken"].map(
          async (name) => (await containersOf(`gopher-1.${name}`, "--all")).length,
        ),
      ),
    ).toEqual([1, 0, 1]);
  });

  test("leaves no container after Ctrl-C", async () => {
    const run = host.orchctl([
      "run",
      "--local",
      "held",
      "--image",
      "busybox",
      "--",
      "sh",
      "-c",
      `echo up; ${IDLE}`,
    ]);
    await run.printed(/\[held\] up/);
    expect((await run.stop("SIGINT")).code).toBe(130);
    expect(await containersOf("held", "--all")).toEqual([]);
  });
});

test("a stop reaches a container's script, which does not go on", async () => {
  await cluster.apply(
    pipeline("deploy", {
      tasks: [
        {
          name: "a",
          image: "busybox",
          command: "echo waiting; sleep 8\necho deploying\necho done",
        },
      ],
    }),
  );
  await until("it has started", () => cluster.ctl("logs", "deploy-1.a"));
  await cluster.ctl("stop", "run/deploy-1");
  expect((await cluster.task("deploy-1.a", "Stopped")).status.exitCode).toBe(143);
  expect(await cluster.ctl("logs", "deploy-1.a")).toBe("waiting");
});
