import { mkdirSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { ROUTED_PATH } from "../../api/wire/node-calls.ts";
import { performAction } from "../../dashboard/server/actions.ts";
import { send, underLoad } from "../support/http.ts";
import {
  Cluster,
  configMap,
  deployment,
  Docker,
  ingress,
  startRegistry,
  task,
  until,
  useLab,
  WEB,
} from "../support/lab.ts";
import { Project } from "../support/project.ts";

const lab = useLab();
let host, cluster, laptop, ingressPort;

const server = {
  image: "busybox",
  restart: "always",
  command: ["sh", "-c", `echo $$PAGE >/www/index.html; ${WEB}`],
  environment: { PAGE: "one" },
  healthcheck: { test: "wget -qO- 127.0.0.1:8080", interval: "30s", retries: 50 },
};
const at = (domain) => ({ "x-orchctl": { domain, port: 8080 } });
const visit = (domain, path = "/") =>
  send(`http://127.0.0.1:${ingressPort}${path}`, { headers: { host: domain } });
const compose = (name, services, more = {}) =>
  new Project(cluster, name, laptop).write({ "compose.yaml": { services, ...more } });
const phasesOf = async (project) => (await project.releases()).map(({ status }) => status.phase);
const namesOf = async (kinds, project) =>
  (
    await cluster.ctl("get", kinds, "-l", `orchctl.dev/project=${project.name}`, "-o", "name")
  ).split("\n");

beforeAll(async () => {
  host = await lab.host("h1");
  await Docker.on(host);
  cluster = await Cluster.start(host);
  laptop = await lab.host("laptop");
  ingressPort = await host.forward(80);
});

test("manifests/site goes live, and an edit that fails its check is undone", async () => {
  const project = new Project(cluster, "site", laptop);
  project.copyFrom(`${import.meta.dirname}/../../manifests/site`);
  expect(await project.ctl("deploy")).toContain("http://site.localhost");
  project.edit("index.html", "Hello", "Goodbye");
  expect((await project.try("deploy")).code).toBe(1);
  expect((await visit("site.localhost")).text).toContain("Hello");
  await project.ctl("delete", "-f", ".");
  project.edit("index.html", "Goodbye", "Hello");
  await project.ctl("apply", "-f", ".", "--wait");
});

test("deploying what is live changes nothing, and a dry run only says what would", async () => {
  const project = compose("same", { web: server });
  await project.ctl("deploy");
  expect(await project.ctl("deploy")).toContain("release/same-1 is already live");
  project.edit("compose.yaml", '"one"', '"two"');
  expect(await project.ctl("deploy", "--dry-run")).toContain(
    "deployment/same-web configured (dry run)",
  );
  expect(await phasesOf(project)).toEqual(["Live"]);
});

test("a service that has to stop first fails no request: the Ingress holds them", async () => {
  const web = { ...server, volumes: ["data:/data"], ...at("held.test") };
  const project = compose("held", { web }, { volumes: { data: {} } });
  await project.ctl("deploy");
  project.edit("compose.yaml", '"one"', '"two"');
  const answers = await underLoad(
    () => visit("held.test"),
    () => project.ctl("deploy"),
  );
  expect(Object.keys(answers).filter((answer) => answer !== "200 two")).toEqual(["200 one"]);
  expect((await visit("held.test")).text).toBe("two\n");
});

test.each([
  ["declared", { "x-orchctl": { shared: true } }],
  ["external", { external: true, name: "outside" }],
])(
  "a renamed service whose %s Volume is shared serves until its successor does",
  async (name, data) => {
    await cluster.apply({
      apiVersion: "orchctl.dev/v1",
      kind: "Volume",
      metadata: { name: "outside" },
      spec: { shared: true },
    });
    const web = { ...server, volumes: ["data:/data"], ...at(`${name}.test`) };
    const volumes = { data };
    const project = compose(name, { web }, { volumes });
    await project.ctl("deploy");
    const healthcheck = { ...server.healthcheck, test: "ls /data/go" };
    const site = { ...web, healthcheck, environment: { PAGE: "two" } };
    await compose(name, { site }, { volumes }).ctl("deploy", "--detach");
    await until(
      "the successor runs",
      async () => (await project.tasksOf("site"))[0]?.status.phase === "Running",
    );
    expect((await visit(`${name}.test`)).text).toBe("one\n");
    await cluster.ctl("exec", `deployment/${name}-web`, "--", "touch", "/data/go");
    await cluster.ctl("wait", `release/${name}-2`);
    expect((await visit(`${name}.test`)).text).toBe("two\n");
  },
);

test("a renamed service that stops first gets its route at once, and gives it back on a failure", async () => {
  const web = { ...server, volumes: ["data:/data"], ...at("early.test") };
  const volumes = { data: {} };
  const project = compose("early", { web }, { volumes });
  await project.ctl("deploy");
  const site = { ...web, environment: { PAGE: "two" } };
  const slow = { ...server, healthcheck: { ...server.healthcheck, test: "false" } };
  const answers = await underLoad(
    () => visit("early.test"),
    async () => {
      await compose("early", { site, slow }, { volumes }).ctl("deploy", "--detach");
      await until("the successor serves", async () => (await visit("early.test")).text === "two\n");
      await cluster.ctl("stop", "release/early-2");
      await expect.poll(() => phasesOf(project)).toEqual(["Live", "RolledBack"]);
    },
  );
  expect(Object.keys(answers)).toEqual(["200 one", "200 two"]);
  expect((await visit("early.test")).text).toBe("one\n");
});

test("a service that stops first finishes the request that it is serving", async () => {
  const volumes = ["data:/data", "./cgi-bin:/www/cgi-bin:ro"];
  const web = { ...server, volumes, ...at("slow.test") };
  const project = compose("slow", { web }, { volumes: { data: {} } }).write({
    "cgi-bin/slow": "#!/bin/sh\nsleep 1; printf 'Content-Type: text/plain\\r\\n\\r\\ndone'",
  });
  await project.ctl("deploy");
  project.edit("compose.yaml", '"one"', '"two"');
  const answers = await underLoad(
    () => visit("slow.test", "/cgi-bin/slow"),
    () => project.ctl("deploy"),
  );
  expect(Object.keys(answers)).toEqual(["200 done"]);
});

test("a service that starts first finishes a request that outlasts the usual drain", async () => {
  const volumes = ["./cgi-bin:/www/cgi-bin:ro"];
  const project = compose("long", { web: { ...server, volumes, ...at("long.test") } }).write({
    "cgi-bin/long":
      "#!/bin/sh\nuntil [ -e /tmp/go ]; do sleep 0.1; done; sleep 4; printf 'Content-Type: text/plain\\r\\n\\r\\ndone'",
  });
  await project.ctl("deploy");
  const [{ metadata, status }] = await project.tasksOf("web");
  const answer = visit("long.test", "/cgi-bin/long");
  project.edit("compose.yaml", '"one"', '"two"');
  await project.ctl("deploy", "--detach");
  await cluster.task(metadata.name, (each) => each.metadata.deletionTimestamp);
  await host.run("docker", "exec", status.containerID, "touch", "/tmp/go");
  expect((await answer).text).toBe("done");
});

test("a service with no health check is watched, so one that crashes after a while is undone", async () => {
  const project = compose("late", { web: { ...server, ...at("late.test") } });
  await project.ctl("deploy");
  const crashing = {
    ...server,
    healthcheck: undefined,
    command: "sh -c 'sleep 2; echo KeyError; exit 1'",
  };
  project.write({ "compose.yaml": { services: { web: { ...crashing, ...at("late.test") } } } });
  let result;
  const answers = await underLoad(
    () => visit("late.test"),
    async () => (result = await project.try("deploy")),
  );
  expect(result).toMatchObject({ code: 1, stderr: expect.stringContaining("│ KeyError") });
  expect(Object.keys(answers)).toEqual(["200 one"]);
  expect(await phasesOf(project)).toEqual(["Live", "RolledBack"]);
  expect((await project.try("why", "release/late-2")).stdout).toContain("│ KeyError");
  expect(await project.ctl("graph", "release/late-2")).toMatch(
    /roll out deployment\/late-web +Failed/,
  );
});

test.each([
  ["at once", "true", { healthcheck: undefined }],
  ["after passing its health check", "httpd -p 8080 -h /www", at("daemon.test")],
])("a service that exits with 0 %s does not go live", async (_, script, more) => {
  const name = `ends-${script.length}`;
  const web = { ...server, restart: undefined, ...more };
  const project = compose(name, { web });
  await project.ctl("deploy");
  project.write({
    "compose.yaml": { services: { web: { ...web, command: ["sh", "-c", script] } } },
  });
  expect((await project.try("deploy")).code).toBe(1);
  expect(await phasesOf(project)).toEqual(["Live", "RolledBack"]);
  expect((await project.tasksOf("web")).map(({ status }) => status.ready)).toEqual([true]);
});

test("a domain that another project serves is refused, until `delete -f` has removed all of that", async () => {
  const web = {
    ...server,
    command: ["sh", "-c", `echo \${DB_PASSWORD}; ${WEB}`],
    ...at("taken.test"),
  };
  const [first, second] = ["first", "second"].map((name) =>
    compose(name, { web }).write({ ".env": "DB_PASSWORD=made-up-word" }),
  );
  await first.ctl("deploy");
  expect(await cluster.ctl("logs", "deployment/first-web")).toMatch(/ \*\*\*$/);
  expect(await second.try("deploy", "--dry-run")).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("taken.test/ is already served by ingress/first-web"),
  });
  await first.ctl("delete", "-f", ".");
  await expect
    .poll(() => cluster.ctl("get", "releases,secrets,deployments", "-o", "name"))
    .not.toContain("/first");
  await second.ctl("deploy", "--dry-run");
});

test("a service whose only task begins to fail its check goes on getting its requests", async () => {
  const healthcheck = { test: "test ! -e /sick", interval: "200ms", retries: 1 };
  const project = compose("sick", { web: { ...server, healthcheck, ...at("sick.test") } });
  await project.ctl("deploy");
  const [{ metadata }] = await project.tasksOf("web");
  await cluster.ctl("exec", metadata.name, "--", "touch", "/sick");
  await cluster.task(metadata.name, ({ status }) => !status.ready);
  // It returns once every node's routes are current.
  await cluster.client.request({
    method: "GET",
    path: ROUTED_PATH,
    query: { namespace: "default" },
  });
  expect((await visit("sick.test")).status).toBe(200);
  await project.ctl("delete", "-f", ".");
});

test("a domain that a Release drops is served until that is live", async () => {
  const project = compose("rehomed", { web: { ...server, ...at("before.test") } });
  await project.ctl("deploy");
  const moveWith = (command) => {
    const check = { image: "busybox", command, "x-orchctl": { verify: true } };
    const services = { web: { ...server, ...at("after.test") }, check };
    return project
      .write({ "compose.yaml": { services } })
      .try("deploy", "--accept-loss=dropped-domain");
  };
  const statuses = () =>
    Promise.all(["before.test", "after.test"].map(async (each) => (await visit(each)).status));

  let result;
  const answers = await underLoad(
    () => visit("before.test"),
    async () => (result = await moveWith("false")),
  );
  expect([result.code, Object.keys(answers)]).toEqual([1, ["200 one"]]);
  await expect.poll(statuses).toEqual([200, 404]);
  expect((await moveWith("true")).code).toBe(0);
  await expect.poll(statuses).toEqual([404, 200]);
  expect(await project.ctl("deploy", "--dry-run")).not.toContain("configured");
});

test("a slip that would take a running service's data, password or domain is refused", async () => {
  const web = {
    ...server,
    environment: { PAGE: "one", MYSQL_PASSWORD: "${DB_PASSWORD}" },
    volumes: ["files:/files"],
    ...at("slip.test"),
  };
  const project = new Project(cluster, "slip", laptop);
  const deploy = (change, env, ...flags) => {
    const file = { services: { web: { ...web, ...change } }, volumes: { files: {}, fils: {} } };
    return project.write({ "compose.yaml": file, ".env": env }).try("deploy", ...flags);
  };
  const set = "DB_PASSWORD=made-up-word";
  expect((await deploy({}, set)).code).toBe(0);
  const expectRefusal = async (change, env, loss, says) => {
    const { code, stderr } = await deploy(change, env);
    expect([code, stderr]).toEqual([1, expect.stringContaining(says)]);
    expect((await deploy(change, env, "--dry-run", `--accept-loss=${loss}`)).code).toBe(0);
  };
  await expectRefusal(
    { volumes: [] },
    set,
    "changed-mount",
    "would no longer have volume/slip-files at /files",
  );
  await expectRefusal(
    { volumes: ["fils:/files"] },
    set,
    "changed-mount",
    "volume/slip-fils at /files in place of",
  );
  await expectRefusal({}, "", "emptied-secret", "would get an empty MYSQL_PASSWORD");
  await expectRefusal({}, `${set}s`, "changed-password", "would get another MYSQL_PASSWORD");
  await expectRefusal(
    { "x-orchctl": undefined },
    set,
    "dropped-domain",
    "service/slip-web would lose slip.test",
  );
  await expectRefusal(at("slpi.test"), set, "dropped-domain", "would lose slip.test");
  expect(await phasesOf(project)).toEqual(["Live"]);
});

test("a service that is renamed, and still called by its old name, does not go live", async () => {
  const check = {
    image: "busybox",
    command: ["sh", "-c", "timeout 3 wget -qO- http://$$NAME:8080"],
    "x-orchctl": { verify: true },
  };
  const project = new Project(cluster, "called", laptop);
  const deploy = (name, environment) => {
    const services = { [name]: server, check: { ...check, environment } };
    return project.write({ "compose.yaml": { services } }).try("deploy");
  };
  expect((await deploy("cache", { NAME: "cache" })).stdout).toContain("is live");
  expect((await deploy("memo", { NAME: "cache", CACHE_HOST: "cache" })).stderr).toContain(
    "names the host cache, which would no longer exist",
  );
  await deploy("memo", { NAME: "cache" });
  expect(await phasesOf(project)).toEqual(["Live", "RolledBack"]);
  const call = ["wget", "-qO-", "http://cache:8080"];
  await expect
    .poll(() => cluster.ctl("exec", "deployment/called-cache", "--", ...call))
    .toBe("one");
  expect((await deploy("memo", { NAME: "memo" })).code).toBe(0);
});

test("rollback waits for no Release that is under way, and passes over one that is like the live one", async () => {
  const version = (PAGE) => ({ web: { ...server, environment: { PAGE }, ...at("twice.test") } });
  const project = compose("twice", version("one"));
  await project.ctl("deploy");
  project.write({ "compose.yaml": { services: version("two") } });
  await project.ctl("deploy", "--detach");
  await project.ctl("deploy", "--detach");
  expect((await project.try("rollback", "twice")).stderr).toMatch(/stop release\/twice-[23]/);
  await expect.poll(() => phasesOf(project)).toEqual(["Superseded", "Superseded", "Live"]);
  await project.ctl("rollback", "twice");
  expect((await visit("twice.test")).text).toContain("one");
});

test("a failed pull touches nothing", async () => {
  const project = compose("typo", { web: server, other: server });
  await project.ctl("deploy");
  const before = await project.identityOf("other");
  const other = { ...server, environment: { PAGE: "two" } };
  project.write({
    "compose.yaml": { services: { web: { ...server, image: "127.0.0.1:5000/absent" }, other } },
  });
  expect(await project.try("deploy")).toMatchObject({
    code: 1,
    stdout: expect.stringContaining("cannot be pulled"),
  });
  expect(await phasesOf(project)).toEqual(["Live", "Failed"]);
  expect(await project.identityOf("other")).toBe(before);
});

test("what a Release lacks is removed, but never a Volume, and a rollback brings it back", async () => {
  const keeper = { ...server, volumes: ["data:/data"], ...at("keeper.test") };
  const project = compose("less", { web: server, keeper }, { volumes: { data: {} } });
  const kinds = "deployments,services,ingresses,volumes";
  await project.ctl("deploy");
  const all = await namesOf(kinds, project);
  expect((await project.try("delete", "volume/less-data")).stderr).toContain("erase its data");

  const [{ metadata }] = await project.tasksOf("keeper");
  const restart = `restart task/${metadata.name}`;
  await project.ctl("stop", metadata.name);
  expect((await project.try("deploy")).stderr).toContain(restart);
  expect((await project.try("why", "deployment/less-keeper")).stdout).toContain(restart);
  await project.ctl(...restart.split(" "), "--wait");

  project.write({ "compose.yaml": { services: { web: server } } });
  const said = await project.ctl("deploy");
  expect(said).toContain("volume/less-data will no longer be used");
  expect(said).toContain("This removes deployment/less-keeper.");
  await expect
    .poll(() => namesOf(kinds, project))
    .toEqual(["deployment/less-web", "service/less-web", "volume/less-data"]);
  await project.ctl("rollback", "less", "--to", "1");
  expect(await namesOf(kinds, project)).toEqual(all);
  expect(await phasesOf(project)).toEqual(["Superseded", "Superseded", "Live"]);

  await project.ctl("deploy");
  await project.ctl("delete", "volume/less-data");
  expect((await project.try("rollback", "less")).stderr).toContain("has been deleted since");
});

test("what an image declares with VOLUME is kept in the Volume around it, or else warned of", async () => {
  const db = { ...server, image: undefined, build: ".", volumes: ["data:/db", "/unnamed"] };
  const project = compose("declared", { db }, { volumes: { data: {} } }).write({
    Dockerfile: `FROM busybox
RUN mkdir -p /db/data /other && echo seed >/db/data/rows && chown 70 /db/data
VOLUME /db/data /other`,
  });
  const inDb = (script) => cluster.ctl("exec", "deployment/declared-db", "--", "sh", "-c", script);
  expect(await project.ctl("deploy")).toContain("keeps data in /other, which is lost");
  await inDb("echo more >>/db/data/rows; echo other >/other/rows");
  const [{ status }] = await project.tasksOf("db");
  await host.run("docker", "kill", status.containerID);
  await expect
    .poll(async () => (await project.tasksOf("db"))[0].status)
    .toMatchObject({ attempts: 2, ready: true });
  expect(await inDb("cat /other/rows")).toBe("other");

  project.edit("compose.yaml", '"one"', '"two"');
  await project.ctl("deploy");
  expect(await inDb("cat /db/data/rows; stat -c %u /db/data")).toBe("seed\nmore\n70");
  const undo = project.edit("compose.yaml", '"data:/db"', '"data:/db","data:/other"');
  expect((await project.try("deploy")).stderr).toContain(
    "would erase what its image keeps in /other",
  );
  undo();
  await project.ctl("delete", "-f", "compose.yaml", "--volumes");
  expect(await cluster.ctl("get", "volumes", "-o", "name")).not.toContain("declared");
});

test("nothing replaces a task whose pulled image keeps data outside any volume, unasked", async () => {
  await host.run("docker", "create", "--name", "keeper", "busybox");
  await host.run("docker", "commit", "--change", "VOLUME /rows", "keeper", "keeper:1");
  const db = { ...server, image: "keeper:1", env_file: ".env" };
  const project = compose("unkept", { db }).write({ ".env": "A=1" });
  await project.ctl("deploy");
  const changes = [
    { ".env": "A=2" },
    { "compose.yaml": { services: { renamed: { ...db, image: "keeper:2" } } } },
    { "compose.yaml": { services: { db: { ...db, labels: { a: "b" } } } } },
  ];
  for (const change of changes) {
    project.write({ ".env": "A=1", ...change });
    expect((await project.try("deploy")).stderr).toContain(
      "would erase what its image keeps in /rows",
    );
  }
  project.write({ "compose.yaml": { services: { db, other: server } } });
  await project.ctl("deploy");
  expect((await project.try("restart", "deployment/unkept-db")).stderr).toContain("would erase");
  expect((await project.try("drain", "node/h1")).stderr).toContain("would erase");
  const inDashboard = (verb, kind, name) =>
    performAction(cluster.client, { verb, kind, namespace: "default", name });
  await expect(inDashboard("restart", "Deployment", "unkept-db")).rejects.toThrow("would erase");

  // A backup or a restore stops a task in this way.
  const inDb = (script) => cluster.ctl("exec", "deployment/unkept-db", "--", "sh", "-c", script);
  await inDb("echo row >/rows/a");
  const [{ metadata, status }] = await project.tasksOf("db");
  await cluster.ctl("restart", `task/${metadata.name}`, "--wait");
  expect((await project.tasksOf("db"))[0].status.binding).toBe(status.binding + 1);
  expect(await inDb("cat /rows/a")).toBe("row");
  await project.ctl("restart", "deployment/unkept-db", "--accept-loss=image-volume");

  const mounting = (path, PAGE) => ({
    "compose.yaml": {
      services: {
        db: { ...server, image: "keeper:1", environment: { PAGE }, volumes: [`rows:${path}`] },
      },
      volumes: { rows: {} },
    },
  });
  const kept = new Project(cluster, "kept", laptop).write(mounting("/rows", "one"));
  await kept.ctl("deploy");
  kept.write(mounting("/rose", "two"));
  expect((await kept.try("deploy")).stderr).toContain("would start empty");
  expect((await kept.try("deploy", "--accept-loss=image-volume")).stderr).toContain(
    "at /rose, and no longer at /rows",
  );
  await kept.ctl("deploy", "--accept-loss=image-volume,changed-mount");
  expect((await kept.try("rollback", "kept")).stderr).toContain("would erase");
  await expect(inDashboard("rollback", "Release", "kept-1")).rejects.toThrow("would erase");
  expect((await kept.try("rollback", "kept", "--accept-loss")).stderr).toContain(
    "deployment/kept-db stops before its successor starts, since both write volume kept-rows.",
  );
  expect(await cluster.ctl("get", "release/kept-3")).toContain("Live");

  const image = `${(await startRegistry(host)).address}/keeper:1`;
  await host.run("sh", "-ec", 'docker tag keeper:1 "$0"; docker push "$0"', image);
  const pulled = compose("pulled", { db: { ...server, image, pull_policy: "always" } });
  await pulled.ctl("deploy");
  expect((await pulled.try("deploy")).stderr).toContain(
    "would erase what its image keeps in /rows",
  );
});

test("a second Ingress keeps a Release from removing its Service, and outlives the Compose file", async () => {
  const web = { ...server, ...at("second.test") };
  const www = ingress("second-www", "www.second.test", 8080);
  www.spec.rules[0].http.paths[0].backend.service.name = "second-web";
  const project = compose("second", { web }).write({ "www.yaml": www });
  await project.ctl("deploy");
  project.write({ "compose.yaml": { services: { site: web } } });
  expect((await project.try("deploy")).stderr).toMatch(
    /www.yaml.*routes to service second-web, which is no longer/,
  );
  expect((await visit("www.second.test")).text).toBe("one\n");
  expect(await project.ctl("delete", "-f", "compose.yaml")).toContain(
    "ingress/second-www was deployed with second, and stays",
  );
});

test("a route to a port that its task does not open to others undoes the Release", async () => {
  const listening = (address, port) => ({
    web: {
      ...server,
      command: `httpd -f -p ${address}:${port} -h /www`,
      healthcheck: { ...server.healthcheck, test: `wget -qO- 127.0.0.1:${port}` },
      ...at(`port-${port}.test`),
    },
  });
  const project = compose("moved", { web: { ...server, ...at("port-9090.test") } });
  await project.ctl("deploy");
  project.write({ "compose.yaml": { services: listening("0.0.0.0", 9090) } });
  const typed = compose("typed", { web: { ...server, ...at("typed.test") } });
  await typed.ctl("deploy");
  typed.edit("compose.yaml", '"port":8080', '"port":8081');
  let moved;
  const [whileMoving, local, answers] = await Promise.all([
    underLoad(
      () => visit("port-9090.test"),
      async () => (moved = await project.try("deploy")),
    ),
    compose("local", listening("127.0.0.1", 8080)).try("deploy"),
    underLoad(
      () => visit("typed.test"),
      () => typed.try("deploy"),
    ),
  ]);
  expect([Object.keys(answers), await phasesOf(typed)]).toEqual([
    ["200 one"],
    ["Live", "RolledBack"],
  ]);
  expect(moved.stderr).toMatch(/listens\s+on\s+9090,\s+and\s+not\s+on\s+8080/);
  expect(local.stderr).toContain("on port 8080 only at localhost");
  expect(await phasesOf(project)).toEqual(["Live", "RolledBack"]);
  expect(Object.keys(whileMoving)).toEqual(["200 one"]);
});

test("a new task that has opened no port does not replace the one that serves", async () => {
  const web = { ...server, healthcheck: { test: "true" }, ...at("deaf.test") };
  const project = compose("deaf", { web });
  await project.ctl("deploy");
  const serving = await project.identityOf("web");
  project.write({
    "compose.yaml": { services: { web: { ...web, command: "sleep 600", init: true } } },
  });
  await project.ctl("deploy", "--detach");
  await expect
    .poll(() => cluster.try("why", "deployment/deaf-web").then(({ stdout }) => stdout))
    .toMatch(/has\s+not\s+opened\s+port\s+8080/);
  expect((await visit("deaf.test")).text).toBe("one\n");
  await project.ctl("stop", "release/deaf-2");
  await expect.poll(() => phasesOf(project)).toEqual(["Live", "RolledBack"]);
  expect(await project.identityOf("web")).toEqual(serving);
});

test("a project that `apply` made is adopted, and is what a failure goes back to", async () => {
  const project = compose("adopted", { web: { ...server, ...at("adopted.test") }, db: server });
  await project.ctl("apply", "-f", "compose.yaml", "--wait");
  const db = await project.identityOf("db");
  const smoke = { image: "busybox", command: "false", "x-orchctl": { verify: true } };
  const web = { ...server, environment: { PAGE: "two" }, ...at("adopted.test") };
  project.write({ "compose.yaml": { services: { web, smoke, db: server } } });
  expect((await project.try("deploy")).code).toBe(1);
  expect((await visit("adopted.test")).text).toBe("one\n");
  project.edit("compose.yaml", '"false"', '"true"');
  await project.ctl("deploy");
  expect((await visit("adopted.test")).text).toBe("two\n");
  expect(await phasesOf(project)).toEqual(["Superseded", "RolledBack", "Live"]);
  expect(await project.identityOf("db")).toBe(db);
});

test("with --no-rollback a failure is left standing, until `rollback`", async () => {
  const smoke = {
    image: "busybox",
    command: "sh -c 'wget -qO- web:8080 | grep one'",
    "x-orchctl": { verify: true },
  };
  const project = compose("left", { web: { ...server, ...at("left.test") }, smoke });
  await project.ctl("deploy");
  project.edit("compose.yaml", '"one"', '"two"');
  expect((await project.try("deploy", "--no-rollback")).code).toBe(1);
  expect((await visit("left.test")).text).toBe("two\n");
  await project.ctl("rollback", "left");
  expect((await visit("left.test")).text).toBe("one\n");
});

test("Releases of a project go one at a time, and can be stopped or time out", async () => {
  const job = (command) => ({
    services: { job: { image: "busybox", restart: "no", command, stop_grace_period: "0s" } },
  });
  const project = new Project(cluster, "queue", laptop);
  await project.write({ "compose.yaml": job("true") }).ctl("deploy");
  await project.write({ "compose.yaml": job("sleep 100") }).ctl("deploy", "--detach");
  await project.write({ "compose.yaml": job("echo third") }).ctl("deploy", "--detach");
  await expect
    .poll(async () => (await project.latest()).status.message)
    .toBe("waits for queue-2 to end");
  await cluster.task("queue-job", "Running");
  await project.ctl("stop", "release/queue-2");
  expect(await project.ctl("logs", "-f", "release/queue-3")).toContain("third");
  const late = await project
    .write({ "compose.yaml": job("sleep 101") })
    .try("deploy", "--timeout", "2s");
  expect(late.stdout).toContain("ran past its timeout of 2s");
  expect(await phasesOf(project)).toEqual(["Superseded", "Failed", "Live", "Failed"]);
});

test("read-only binds are shipped, and a change to one restarts only what mounts it", async () => {
  const web = {
    ...server,
    command: ["sh", "-c", WEB],
    volumes: ["./site:/www:ro", "./motd:/etc/motd:ro"],
    ...at("shipped.test"),
  };
  const project = compose("shipped", { web, other: server }).write({
    "site/index.html": "first",
    motd: "hello",
  });
  await project.ctl("deploy");
  const other = await project.identityOf("other");
  await project.write({ "site/index.html": "second" }).ctl("deploy");
  expect((await visit("shipped.test")).text).toBe("second");
  expect(await cluster.ctl("exec", "deployment/shipped-web", "--", "cat", "/etc/motd")).toBe(
    "hello",
  );
  expect(await project.identityOf("other")).toBe(other);
  await project.ctl("rollback", "shipped");
  expect((await visit("shipped.test")).text).toBe("first");
});

test("our own manifests are deployed with their config, and verified by an annotated Task", async () => {
  const probe = { readinessProbe: { tcpSocket: { port: 8080 }, periodSeconds: 0.2 } };
  const env = { PAGE: "${{ config.plain.page }}" };
  const files = (page) => ({
    "config.json": configMap("plain", { page }),
    "web.json": deployment("plain", { image: "busybox", command: WEB, env, ...probe }),
    "check.json": task(
      "check",
      { image: "busybox", command: "[ $PAGE = good ]", env },
      { annotations: { "orchctl.dev/verify": "true" } },
    ),
  });
  const project = new Project(cluster, "plain", laptop);
  await project.write(files("good")).ctl("deploy");
  expect((await project.write(files("bad")).try("deploy")).code).toBe(1);
  expect((await cluster.json("get", "configmap/plain")).data).toEqual({ page: "good" });
  expect(await cluster.ctl("exec", "deployment/plain", "--", "sh", "-c", "echo $PAGE")).toBe(
    "good",
  );

  const namesake = new Project(cluster, "elsewhere/plain", laptop).write({
    "web.json": deployment("another", { image: "busybox", command: WEB }),
  });
  expect((await namesake.try("deploy")).stderr).toContain("Give --project plain to replace");
});

test("a folder with nothing to deploy is an error that says so", async () => {
  const project = new Project(cluster, "empty", laptop);
  mkdirSync(project.folder);
  expect(await project.try("deploy")).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("empty: it has no YAML or JSON file"),
  });
});

describe("run --like", () => {
  let project;

  beforeAll(async () => {
    const web = { ...server, env_file: "app.env", volumes: ["data:/data"], ports: ["8091:8080"] };
    project = compose("like", { web }, { volumes: { data: {} } }).write({
      "app.env": "REGION=north",
    });
    await project.ctl("deploy");
    await cluster.ctl("exec", "deployment/like-web", "--", "sh", "-c", "echo kept >/data/file");
  });

  const like = (flags, script, options = {}) =>
    project.spawn(
      ["run", "console", "--like", "deployment/like-web", ...flags, "--", "sh", "-c", script],
      options,
    ).done;

  test("has the workload's variables, volumes and names, beside the running task", async () => {
    const { code, stdout } = await like([], "echo $REGION $(cat /data/file) $(wget -qO- web:8080)");
    expect([code, stdout]).toEqual([0, expect.stringContaining("north kept one")]);
  });

  test("with -i passes input on, and ends with the command's code", async () => {
    const result = await like(["-i"], "read word; echo got $word; exit 3", { input: "this\n" });
    expect(result).toMatchObject({ code: 3, stdout: "got this\n" });
  });

  test("with -t has a terminal", async () => {
    expect(await like(["-t"], "sleep 1; tty")).toMatchObject({
      code: 0,
      stdout: expect.stringContaining("/dev/pts"),
    });
    await until("it has ended", () => cluster.task("console", "Completed"));
  });
});
