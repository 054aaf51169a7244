import { readFileSync } from "node:fs";
import { beforeAll, describe, expect, onTestFailed, onTestFinished, test } from "vitest";
import { LOOP_NAMES } from "../../controllers/cluster/loop-names.ts";
import { importDebian } from "../../hack/lab/debian.ts";
import { formCluster, startMachines } from "../../hack/lab/fleet.ts";
import { ORCHCTL } from "../../hack/lab/host.ts";
import { startPebble } from "../../hack/lab/pebble.ts";
import { startS3 } from "../../hack/lab/s3.ts";
import { removeTree } from "../../system/trees.ts";
import { send, underLoad } from "../support/http.ts";
import { Cluster, Docker, until, useLab } from "../support/lab.ts";
import { Project } from "../support/project.ts";

// A project with real Postgres, nginx and Python, deployed from a host without Docker to three
// nodes without a registry, which talk by WireGuard. Clients make bookings over HTTPS, with a
// certificate from Pebble, during every release.

const NETWORKS = `services:
  db: { networks: [back] }
  migrate: { networks: [back] }
  web: { networks: [front, back] }
  nginx: { networks: [front] }
  smoke: { networks: [front] }
networks:
  front: {}
  back: { internal: true }
`;

const lab = useLab();
const acknowledged = [];
let machines, cluster, agents, pebble, project, site, loops, database, firstDeploy;
let version = 1;

const ask = (method, path) =>
  send(site + path, {
    method,
    servername: "bookings.example.com",
    ca: pebble.root,
    headers: { host: "bookings.example.com" },
    signal: AbortSignal.timeout(40_000),
  });
const page = async (path = "/") => (await ask("GET", path)).text;
const startLoops = () => (loops = cluster.spawn(["controller", ...LOOP_NAMES, ...pebble.flags]));
const newVersion = () => project.edit("app/app.py", /VERSION = "\d+"/, `VERSION = "${++version}"`);

/** An edit that lasts for this test. */
function breaking(from, to) {
  onTestFinished(project.edit("app/app.py", from, to));
}

/** Does `work` while bookings are made, and checks that none fails or is lost, and that the database is left alone. */
async function withoutHarm(work) {
  let result;
  const book = async () => {
    const { status, text } = await ask("POST", "/");
    if (status === 200) acknowledged.push(text);
    return { status, text: status === 200 ? "booked" : text };
  };
  const answers = await underLoad(book, async () => {
    result = await work();
    await until("the old tasks have gone", async () =>
      (await cluster.tasks()).every(({ metadata }) => !metadata.deletionTimestamp),
    );
  });
  onTestFailed(async () =>
    console.log(answers, await cluster.ctl("logs", "deployment/bookings-nginx")),
  );
  expect(Object.keys(answers)).toEqual(["200 booked"]);
  const rows = new Set((await page("/rows")).split(" "));
  expect(acknowledged.filter((number) => !rows.has(number))).toEqual([]);
  expect(await page(`/tickets/${acknowledged[0]}`)).toBe("ticket");
  expect(await project.identityOf("db")).toBe(database);
  return result;
}

beforeAll(async () => {
  machines = await startMachines(lab, 3);
  await importDebian(machines.map(({ docker }) => docker));
  pebble = await startPebble(await lab.host("ca"), { address: machines[2].host.address });
  ({ cluster, agents } = await formCluster(machines, [
    "--controllers",
    "none",
    "--encrypt-network",
  ]));
  startLoops();
  project = new Project(cluster, "bookings", await lab.host("laptop"));
  project.copyFrom(`${import.meta.dirname}/bookings`).write({ "compose.override.yaml": NETWORKS });
  firstDeploy = await project.ctl("deploy");
  site = `https://127.0.0.1:${await machines[0].host.forward(443)}`;
  database = await project.identityOf("db");
}, 900_000);

test("one command builds once for three services, and ends with the site's URL", () => {
  expect(firstDeploy.match(/^build image\/.* \.\.\.$/gm)).toHaveLength(1);
  expect(firstDeploy).toMatch(/release\/bookings-1 is live\n {2}https:\/\/bookings.example.com\n$/);
});

test("values from the env file are in no spec, and only secret ones are masked in logs", async () => {
  const readable = await cluster.ctl("get", "releases,deployments,tasks,configmaps", "-o", "json");
  expect(readable).not.toContain("made-up-signing-key");
  expect(await cluster.ctl("logs", "deployment/bookings-web")).toContain(
    "serving as postgres with ***",
  );
});

test("nginx cannot reach Postgres, which the application and a task like it can", async () => {
  const connect = [
    "--",
    "python3",
    "-c",
    "import socket; socket.create_connection(('db', 5432), 2)",
  ];
  const results = await Promise.all(
    [
      ["exec", "deployment/bookings-nginx"],
      ["exec", "deployment/bookings-web"],
      ["run", "one-off", "--like", "deployment/bookings-web", "--command"],
    ].map((args) => project.try(...args, ...connect)),
  );
  expect(results).toMatchObject([
    { stderr: expect.stringContaining("timed out") },
    { code: 0 },
    { code: 0 },
  ]);
});

describe("no request fails and no row is lost", () => {
  test("in a restart of every orchctl process", async () => {
    await withoutHarm(async () => {
      await loops.stop("SIGKILL");
      await Promise.all(Object.values<any>(agents).map((each) => each.stop("SIGKILL")));
      expect(await page("/up")).toMatch(/first|second/);
      for (const each of Object.values<any>(agents)) await each.start();
      startLoops();
      await project.ctl("deploy");
    });
    expect(pebble.orders()).toBe(1);
  });

  test("in a change of code, which nginx needs no restart for", async () => {
    const nginx = await project.identityOf("nginx");
    newVersion();
    await withoutHarm(() => project.ctl("deploy"));
    expect(await page()).toMatch(new RegExp(` ${version}$`));
    expect(await project.identityOf("nginx")).toBe(nginx);
  });

  test("in a change of config, which builds nothing", async () => {
    project.edit("settings.env", /GREETING=.*/, "GREETING=welcome");
    project.edit("nginx/nginx.conf", "first", "second");
    expect(await withoutHarm(() => project.ctl("deploy"))).not.toContain("[build");
    expect([await page(), await page("/up")]).toEqual([
      expect.stringMatching(/^welcome/),
      "second",
    ]);
  });

  test("in a failed migration, which touches no service", async () => {
    const web = await project.identityOf("web");
    breaking("create table if not exists", "alter nonsense");
    const { code, stderr } = await withoutHarm(() => project.try("deploy"));
    expect([code, (await project.latest()).status.phase]).toEqual([1, "Failed"]);
    expect(stderr).toContain('│ psycopg2.errors.SyntaxError: syntax error at or near "nonsense"');
    expect(await project.identityOf("web")).toBe(web);
  });

  test("in a crash at start, which leaves the old task running", async () => {
    const web = await project.identityOf("web");
    breaking('["SIGNING_KEY"]', '["MISSPELT"]');
    const { code, stderr } = await withoutHarm(() => project.try("deploy"));
    expect([code, (await project.latest()).status.phase]).toEqual([1, "RolledBack"]);
    expect(stderr).toContain("│ KeyError: 'MISSPELT'");
    expect(await project.identityOf("web")).toBe(web);
  });

  test("in a failed verification", async () => {
    const before = await page();
    breaking('self.answer(os.environ["GREETING"], VERSION)', 'self.answer("oops")');
    const { code, stderr } = await withoutHarm(() => project.try("deploy"));
    expect([code, (await project.latest()).status.phase]).toEqual([1, "RolledBack"]);
    expect(stderr).toContain("│ AssertionError: the site says oops");
    expect(await page()).toBe(before);
  });

  test("in a rollback, which brings the old code and config back and runs no migration", async () => {
    await project.ctl("deploy");
    const before = await page();
    newVersion();
    project.edit("settings.env", /GREETING=.*/, `GREETING=greeting-${version}`);
    await project.ctl("deploy");
    const migration = await project.identityOf("migrate");
    expect(await withoutHarm(() => project.ctl("rollback", "bookings"))).not.toContain("[build");
    expect(await page()).toBe(before);
    expect(await project.identityOf("migrate")).toBe(migration);
  });
});

describe("when the loops are killed", { timeout: 240_000 }, () => {
  /** A phase is a step's role, or RollingBack. The user's terminal has gone too. */
  async function deployKillingIn(...phases) {
    await project.ctl("deploy", "--detach");
    for (const phase of phases) {
      await until(`the Release is in ${phase}`, async () => {
        const { status } = await project.latest();
        const running = status.steps.filter(({ state }) => state === "Running");
        return status.phase === phase || running.some(({ role }) => role === phase);
      });
      await loops.stop("SIGKILL");
      startLoops();
    }
    return until("the Release has ended", async () => {
      const { status } = await project.latest();
      return status.finishedAt && status.phase;
    });
  }

  test("in its build, migration and rollout, a Release goes live, and migrates once", async () => {
    const [before] = await project.tasksOf("migrate");
    newVersion();
    expect(await withoutHarm(() => deployKillingIn("Build", "OneShot", "Service"))).toBe("Live");
    expect(await page()).toMatch(new RegExp(` ${version}$`));
    const [after] = await project.tasksOf("migrate");
    expect(after.status.attempts).toBe(before.status.attempts + 1);
  });

  test("in its verification and on its way back, a Release is undone", async () => {
    const before = await page();
    breaking('self.answer(os.environ["GREETING"], VERSION)', 'self.answer("oops again")');
    expect(await withoutHarm(() => deployKillingIn("Verify", "RollingBack"))).toBe("RolledBack");
    expect(await page()).toBe(before);
  });
});

test(
  "after the loss of every machine, the manual brings site and rows back from the repository",
  { timeout: 600_000 },
  async () => {
    const manual = readFileSync(`${import.meta.dirname}/../../docs/backups.md`, "utf8");
    const [plan] = manual.match(/(?<=```yaml\n).*?(?=```)/s);
    const [fetchCluster, restoreVolumes] = manual
      .split("## After losing everything")[1]
      .match(/(?<=```sh\n).*?(?=```)/gs);
    const [s3, fresh] = await Promise.all([
      lab.host("s3").then(startS3),
      lab.host("fresh").then((host) => Docker.on(host)),
    ]);
    await s3.makeBucket("backups");
    const login = { ...s3.login, RESTIC_PASSWORD: "made-up-password" };
    const adapted = (text) =>
      text
        .replaceAll("https://s3.example.com", s3.url)
        .replaceAll("shop-", "bookings-")
        .replaceAll("postgres:17", "debian")
        .replaceAll("uploads", "tickets")
        .replaceAll("orders", "bookings")
        .replaceAll("pgdata/data", "pgdata/db");
    const literals = Object.entries(login).flatMap(([key, value]) => [
      "--from-literal",
      `${key}=${value}`,
    ]);
    await cluster.ctl("create", "secret", "backup", ...literals);
    await cluster.apply(adapted(plan));
    await withoutHarm(() => project.ctl("get", "backupplans"));
    const promised = [...acknowledged];
    expect(await withoutHarm(() => project.ctl("backup", "backupplan/nightly"))).toMatch(
      /bookings-pgdata .* has passed its check/,
    );
    expect(await project.ctl("backup", "backupplan/rest")).toContain("holds the cluster");

    await loops.stop("SIGKILL");
    await Promise.all(Object.values<any>(agents).map((each) => each.stop("SIGKILL")));
    for (const { host, docker } of machines) {
      await lab.setLink(host, "cut");
      const running = await docker.containers();
      if (running.length > 0) await docker.run("kill", ...running);
      await removeTree(`${agents[host.name].dataDir}/agent/volumes`);
    }
    await removeTree(`${cluster.server.dataDir}/blobs`);

    const { host } = fresh;
    await importDebian([fresh]);
    const dataDir = `${host.folder}/data`;
    const follow = (script) =>
      host
        .start(
          [
            "sh",
            "-ec",
            `orchctl() { ${process.execPath} ${ORCHCTL} "$@"; }\n${adapted(script)
              .replaceAll("/var/lib/orchctl", dataDir)
              .replaceAll(/^(export \w+=\.\.\.|orchctl install).*$/gm, "")}`,
          ],
          { env: { ...login, ORCHCTL_CONFIG: `${dataDir}/admin.kubeconfig` } },
        )
        .output();
    await follow(fetchCluster);
    cluster = await Cluster.start(host, { dataDir });
    await follow(restoreVolumes);
    site = `https://127.0.0.1:${await host.forward(443)}`;
    await expect.poll(async () => (await ask("POST", "/")).status, { timeout: 120_000 }).toBe(200);
    const rows = new Set((await page("/rows")).split(" "));
    expect(promised.filter((number) => !rows.has(number))).toEqual([]);
    expect([promised.length > 0, await page(`/tickets/${promised.at(-1)}`)]).toEqual([
      true,
      "ticket",
    ]);
  },
);
