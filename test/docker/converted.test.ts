import { beforeAll, expect, test } from "vitest";
import { Cluster, Docker, IDLE, until, useLab, WEB } from "../support/lab.ts";

const lab = useLab();
let host, cluster;

beforeAll(async () => {
  host = await lab.host("h1");
  await Docker.on(host);
  cluster = await Cluster.start(host);
});

const shell = (script) => JSON.stringify(["sh", "-c", script]);
const inside = (task, script) => cluster.ctl("exec", task, "--", "sh", "-c", script);

const readyTasks = (selector, count) =>
  until(`${count} tasks with ${selector} are ready`, async () => {
    const tasks = await cluster.tasks(selector);
    return tasks.length === count && tasks.every(({ status }) => status.ready) && tasks;
  });

test("a Compose app waits for a healthy database and a finished migration", async () => {
  host.file("shop/site/index.html", "from the bind");
  host.file("shop/password.txt", "hunter2");
  const file = host.file(
    "shop/compose.yaml",
    `services:
  my_db:
    image: busybox
    restart: always
    command: ${shell(WEB)}
    volumes: [data:/www]
    healthcheck: {test: test -f /www/healthy, interval: 200ms}
  migrate:
    image: busybox
    command: ${shell("timeout 5 wget -qO /www/schema my_db:8080/healthy")}
    volumes: [data:/www]
    depends_on: {my_db: {condition: service_healthy}}
  eager:
    image: busybox
    command: "true"
    depends_on: [my_db]
  app:
    image: busybox
    command: ${shell(`mkdir /www; timeout 5 wget -qO /www/all my_db:8080/schema && cat /site/index.html /run/secrets/password >> /www/all; ${WEB}`)}
    ports: ["127.0.0.1:18080:8080"]
    volumes: [./site:/site:ro]
    secrets: [password]
    healthcheck: {test: [CMD, wget, -qO-, 127.0.0.1:8080/all], interval: 200ms}
    depends_on: {migrate: {condition: service_completed_successfully}}
volumes: {data: }
secrets: {password: {file: password.txt}}
`,
  );
  const applying = cluster.spawn(["apply", "-f", file, "--wait", "--strict"]);

  await cluster.task("shop-eager", "Completed");
  for (const name of ["shop-migrate", "shop-app"]) {
    expect((await cluster.task(name)).status.phase).toBe("Pending");
  }

  const [db] = await cluster.tasks("orchctl.dev/deployment=shop-my-db");
  await inside(db.metadata.name, "echo v1 > /www/new && mv /www/new /www/healthy");
  await applying.output();
  expect(await host.run("timeout", "10", "busybox", "wget", "-qO-", "127.0.0.1:18080/all")).toBe(
    "v1\nfrom the bindhunter2",
  );
});

test("a service that is not root reads a secret that only it may read", async () => {
  host.file("owned/key.txt", "hunter2");
  const file = host.file(
    "owned/compose.yaml",
    `services:
  app:
    image: busybox
    user: "33:34"
    command: ${shell(`stat -c "%u:%g %a" /run/secrets/key; wc -c </run/secrets/key`)}
    secrets: [{source: key, uid: "33", gid: 35, mode: 0400}]
secrets: {key: {file: key.txt}}`,
  );
  await cluster.ctl("apply", "-f", file, "--strict");
  await cluster.task("owned-app", "Completed");
  expect(await cluster.ctl("logs", "owned-app")).toBe("33:35 400\n7");
});

test("two projects each reach their own db", async () => {
  const file = `services:
  db:
    image: busybox
    command: ${shell(`mkdir /www; echo $COMPOSE_PROJECT_NAME > /www/index.html; ${WEB}`)}
    healthcheck: {test: wget -qO- 127.0.0.1:8080, interval: 200ms}
  client:
    image: busybox
    restart: "no"
    command: timeout 5 wget -qO- db:8080
    depends_on: {db: {condition: service_healthy}}
`;
  for (const project of ["red", "blue"]) {
    await cluster.apply(file, "--project", project, "--wait");
    expect(await cluster.ctl("logs", `${project}-client`)).toBe(project);
  }
  expect(await inside("red-db", "timeout 5 wget -qO- db:8080")).toBe("red");
});

test("a Deployment serves a ConfigMap through a Service", async () => {
  await cluster.apply(
    `apiVersion: v1
kind: ConfigMap
metadata: {name: site}
data: {index.html: hello from the map, PORT: "8080"}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: site}
spec:
  replicas: 2
  selector: {matchLabels: {app: site}}
  template:
    metadata: {labels: {app: site}}
    spec:
      terminationGracePeriodSeconds: 0
      containers:
        - name: httpd
          image: busybox
          command: [httpd, -f, -h, /www, -p, $(PORT)]
          envFrom: [{configMapRef: {name: site}}]
          ports: [{name: http, containerPort: 8080}]
          readinessProbe: {httpGet: {port: http}, periodSeconds: 1}
          volumeMounts: [{name: site, mountPath: /www}]
      volumes: [{name: site, configMap: {name: site}}]
---
apiVersion: v1
kind: Service
metadata: {name: site}
spec: {selector: {app: site}, ports: [{port: 80, targetPort: http}]}
`,
    "--wait",
    "--strict",
  );
  const [task] = await readyTasks("app=site", 2);
  await expect
    .poll(() => inside(task.metadata.name, "timeout 5 wget -qO- site"))
    .toBe("hello from the map");
});

test("a StatefulSet keeps each slot's name and data", async () => {
  await cluster.apply(
    `apiVersion: apps/v1
kind: StatefulSet
metadata: {name: store}
spec:
  replicas: 2
  serviceName: store
  selector: {matchLabels: {app: store}}
  template:
    metadata: {labels: {app: store}}
    spec:
      containers:
        - name: main
          image: busybox
          command: ${shell(`echo $POD $(hostname) >> /data/starts; touch /up; ${IDLE}`)}
          env: [{name: POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}]
          readinessProbe: {exec: {command: [test, -f, /up]}, periodSeconds: 1}
          volumeMounts: [{name: data, mountPath: /data}]
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Mi}}}
`,
    "--wait",
    "--strict",
  );
  const inSlot = async (slot) =>
    (await readyTasks(`app=store,orchctl.dev/slot=${slot}`, 1))[0].metadata.name;
  await cluster.ctl("delete", "task", await inSlot(1));
  expect(await inside(await inSlot(1), "cat /data/starts")).toBe(
    "store-1 store-1\nstore-1 store-1",
  );
  expect(await inside(await inSlot(0), "cat /data/starts")).toBe("store-0 store-0");
});

const job = (name, spec, script) => `apiVersion: batch/v1
kind: Job
metadata: {name: ${name}}
spec:
  ${spec}
  template:
    spec:
      restartPolicy: OnFailure
      containers:
        - {name: main, image: busybox, command: ${shell(script)}, volumeMounts: [{name: tries, mountPath: /tries}]}
      volumes: [{name: tries, emptyDir: {}}]
`;

test.each([
  [2, 0, { phase: "Completed", attempts: 3 }],
  [1, 1, { phase: "Failed", attempts: 2 }],
])(
  "a Job that fails twice, with a backoffLimit of %i, exits with %i",
  async (limit, code, status) => {
    const script = "echo >> /tries/log; test `wc -l < /tries/log` -gt 2";
    const result = await cluster.tryApply(
      job(`retry-${limit}`, `backoffLimit: ${limit}`, script),
      "--wait",
    );
    expect(result).toMatchObject({ code });
    expect((await cluster.task(`retry-${limit}`)).status).toMatchObject(status);
  },
);

test("run shows each index of a Job", async () => {
  const input = job(
    "parts",
    "completions: 2\n  completionMode: Indexed",
    "echo part $JOB_COMPLETION_INDEX",
  );
  expect(await cluster.spawn(["run", "-f", "-"], { input }).output()).toMatch(
    /part 0\n[^]*part 1\n/,
  );
});

test("run attends a Compose service to its end", async () => {
  const input = `services: {once: {image: busybox, command: ${shell("sleep 1; echo last words; exit 3")}}}`;
  expect(
    await cluster.spawn(["run", "-f", "-", "--project", "solo"], { input }).done,
  ).toMatchObject({
    code: 1,
    stdout: expect.stringContaining("last words"),
  });
});

test("a container has the limits, devices and settings that its service asks for", async () => {
  const file = host.file(
    "tuned/compose.yaml",
    `services:
  app:
    image: busybox
    tty: true
    stdin_open: true
    init: true
    pids_limit: 20
    ulimits: {nofile: {soft: 500, hard: 600}}
    sysctls: [net.core.somaxconn=777, kernel.msgmax=9000]
    labels: {team: blue}
    devices: ["/dev/zero:/dev/zeros:r"]
    volumes: ["./shared:/shared:z"]
  beside:
    image: busybox
    network_mode: service:app
    command: ${shell(WEB)}`,
  );
  await cluster.ctl("apply", "-f", file, "--wait");
  const script = `ulimit -Sn; ulimit -Hn; cat /proc/sys/net/core/somaxconn /proc/sys/kernel/msgmax
cat /sys/fs/cgroup/pids.max /sys/fs/cgroup/pids/pids.max 2>/dev/null; cat /proc/1/comm; readlink /proc/1/fd/0
head -c 3 /dev/zeros | wc -c; touch /shared/a; timeout 5 wget -qO- 127.0.0.1:8080`;
  await expect
    .poll(async () => (await inside("tuned-app", script)).split("\n"))
    .toEqual([
      "500",
      "600",
      "777",
      "9000",
      "20",
      "docker-init",
      "/dev/pts/0",
      "3",
      "from the image",
    ]);
  expect(
    await host.run("docker", "ps", "--filter", "label=team=blue", "--format", "{{.Names}}"),
  ).toMatch(/^orchctl-tuned-app\S+$/);
  await cluster.ctl("delete", "-f", file);
});

test("projects on an external network find each other, and a service's own resolver gets the outside names", async () => {
  const outside = await lab.host("resolver");
  const resolver = `const socket = require("dgram").createSocket("udp4");
socket.on("message", (query, { port, address }) => {
  const end = query.indexOf(0, 12) + 5, isOurs = query.includes("private") && query[end - 3] === 1;
  const head = Buffer.concat([query.subarray(0, 2), Buffer.from([0x85, 0x80, 0, 1, 0, +isOurs, 0, 0, 0, 0]), query.subarray(12, end)]);
  socket.send(Buffer.concat([head, Buffer.from(isOurs ? "c00c000100010000000500040a090807" : "", "hex")]), port, address);
}).bind(53, () => console.log("up"));`;
  await outside.start([process.execPath, "-e", resolver]).printed(/up/);
  const project = (name, service, more) =>
    host.file(
      `${name}/compose.yaml`,
      `services:\n  ${service}: {image: busybox, command: ${shell(WEB)}, networks: [edge], ${more}}\nnetworks: {edge: {external: true, name: the_edge}}`,
    );
  const files = [project("front", "proxy", `dns: ${outside.address}`), project("back", "api", "")];
  for (const file of files) await cluster.ctl("apply", "-f", file, "--wait");
  await expect
    .poll(() => inside("front-proxy", "timeout 5 wget -qO- api:8080"))
    .toBe("from the image");
  expect(await inside("front-proxy", "nslookup -type=a db.private.example.")).toContain("10.9.8.7");
  for (const file of files) await cluster.ctl("delete", "-f", file);
});
