import { mkdirSync, chmodSync } from "node:fs";
import { setTimeout as delay } from "node:timers/promises";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { importDebian } from "../../hack/lab/debian.ts";
import { formCluster, startMachines } from "../../hack/lab/fleet.ts";
import { send } from "../support/http.ts";
import { deployment, service, until, useLab } from "../support/lab.ts";

// Real Postgres, Redis, nginx and Python on two machines, with a client that places orders throughout.

const lab = useLab();
const project = `${import.meta.dirname}/shop/compose.yaml`;
const settings = {};
const acknowledged = [];
let machines, cluster, agents, site, ordering;
let going = true;

async function apply(change = {}) {
  await cluster
    .spawn(["apply", "-f", project, "--wait"], { env: Object.assign(settings, change) })
    .output();
}

async function ask(method, path) {
  const { status, text } = await send(site + path, { method, signal: AbortSignal.timeout(5000) });
  if (status !== 200) throw new Error(`${path} answered ${status}`);
  return text;
}

async function placeOrders() {
  for (let number = 1; going && number < 50_000; number++) {
    await ask("POST", `/orders/${number}`).then(
      () => acknowledged.push(String(number)),
      () => {},
    );
    await delay(50);
  }
}

/** Waits for new orders to be taken, and returns the acknowledged ones that either store lacks. */
async function lostOrders() {
  const before = acknowledged.length;
  await until("orders are taken", () => acknowledged.length >= before + 10, 100_000);
  const expected = [...acknowledged];
  const stores = await until("both stores answer", () =>
    Promise.all([ask("GET", "/rows"), ask("GET", "/queue")]),
  );
  return stores.flatMap((text) => {
    const held = new Set(text.split(" "));
    return expected.filter((number) => !held.has(number));
  });
}

const running = async (name) =>
  (await cluster.tasks(`orchctl.dev/service=shop-${name}`)).filter(
    ({ status }) => status.phase === "Running",
  );

beforeAll(async () => {
  machines = await startMachines(lab, 2);
  await importDebian(machines.map(({ docker }) => docker));
  ({ cluster, agents } = await formCluster(machines));
  // The data goes to h2, which is later drained and rebooted.
  await cluster.ctl("cordon", "h1");
  await apply();
  await cluster.ctl("uncordon", "h1");
  await cluster.apply(
    service("front", {
      selector: { "orchctl.dev/service": "shop-nginx" },
      type: "NodePort",
      ports: [{ port: 80, nodePort: 30_080 }],
    }),
  );
  site = `http://127.0.0.1:${await machines[0].host.forward(30_080)}`;
  ordering = placeOrders();
}, 900_000);

afterAll(async () => {
  going = false;
  await ordering;
});

describe("no acknowledged order is lost", () => {
  test("when the database changes its kind", async () => {
    expect(await lostOrders()).toEqual([]);
    await apply({ DB_RESTART: "always" });
    expect(await lostOrders()).toEqual([]);
    expect(await running("db")).toMatchObject([
      { metadata: { labels: { "orchctl.dev/deployment": "shop-db" } } },
    ]);
  });

  test("when the config of the database and the application changes", async () => {
    await apply({ DB_RESTART: "always", DB_CONNECTIONS: "60", GREETING: "welcome" });
    expect(await lostOrders()).toEqual([]);
    expect(await ask("GET", "/")).toBe("welcome");
    // It starts without recovery only if its stop signal reached it.
    expect(await cluster.ctl("logs", "deployment/shop-db")).toContain(
      "database system was shut down at",
    );
  });

  test("when every service is restarted", async () => {
    await apply({ DB_RESTART: "always" });
    for (const name of ["db", "redis", "web", "nginx"]) {
      await cluster.ctl("rollout", "restart", `deployment/shop-${name}`);
    }
    for (const name of ["db", "redis", "web", "nginx"]) {
      await cluster.ctl("rollout", "status", `deployment/shop-${name}`);
    }
    expect(await lostOrders()).toEqual([]);
  });

  test("when the project is deleted by force and applied again", async () => {
    await apply({ DB_RESTART: "always" });
    await cluster.spawn(["delete", "-f", project, "--force"], { env: settings }).output();
    await apply();
    expect(await lostOrders()).toEqual([]);
  });

  test("when the node with the data is drained", async () => {
    await apply({ DB_RESTART: "always" });
    await cluster.ctl("drain", "h2", "--force");
    expect(await running("db")).toEqual([]);
    await cluster.ctl("uncordon", "h2");
    expect(await lostOrders()).toEqual([]);
  });

  test("when that node loses power and boots again", async () => {
    await apply({ DB_RESTART: "always" });
    const { docker } = machines[1];
    await agents.h2.stop("SIGKILL");
    await docker.run("kill", ...(await docker.containers()));
    await docker.stop();
    await docker.host.run("nft", "flush", "ruleset");
    await docker.start();
    await agents.h2.start();
    expect(await lostOrders()).toEqual([]);
    expect(await cluster.ctl("logs", "deployment/shop-db")).toContain("automatic recovery");
  });
});

test("Postgres on a hostPath keeps every acknowledged row through a rollout", async () => {
  const path = `${lab.folder}/pgdata`;
  mkdirSync(path);
  chmodSync(path, 0o777);
  const postgres = {
    image: "debian",
    user: "postgres",
    stopSignal: "SIGINT",
    drainSeconds: 1,
    env: { PGDATA: "/data/db" },
    command: `[ -e $PGDATA/PG_VERSION ] || { initdb -N -A trust && echo 'host all all all trust' >>$PGDATA/pg_hba.conf; }\nexec postgres -h '*' -k /tmp`,
    readinessProbe: { exec: { command: ["pg_isready", "-h", "/tmp"] }, periodSeconds: 1 },
    volumes: [{ name: "data", hostPath: { path } }],
    volumeMounts: [{ name: "data", mountPath: "/data" }],
  };
  const sql = "psql -h pg -U postgres -qtAc";
  const writer = `export PGCONNECT_TIMEOUT=2; until ${sql} 'create table t (n int)'; do sleep 0.2; done 2>/dev/null
    for n in $(seq 5000); do ${sql} "insert into t values ($n)" 2>/dev/null && echo $n; sleep 0.05; done`;
  await cluster.apply(
    [
      deployment("pg", postgres),
      service("pg", { ports: [{ port: 5432 }] }),
      deployment("writer", { image: "debian", command: writer }),
    ],
    "--wait",
  );
  const written = async () =>
    (await cluster.ctl("logs", "deployment/writer")).match(/\d+$/gm) ?? [];
  await until("rows are written", async () => (await written()).length > 5);

  await cluster.ctl("rollout", "restart", "deployment/pg");
  await cluster.ctl("rollout", "status", "deployment/pg");
  const before = (await written()).length;
  await until("rows are written again", async () => (await written()).length > before + 5);
  const expected = await written();
  const [{ metadata }] = await cluster.tasks("app=writer");
  const stored = new Set(
    (await cluster.ctl("exec", metadata.name, "--", "sh", "-c", `${sql} 'select n from t'`)).split(
      "\n",
    ),
  );
  expect(expected.filter((row) => !stored.has(row))).toEqual([]);
});
