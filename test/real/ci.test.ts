import { createHmac } from "node:crypto";
import { cpSync, readFileSync } from "node:fs";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { importDebian } from "../../hack/lab/debian.ts";
import { formCluster, startMachines } from "../../hack/lab/fleet.ts";
import { api, send } from "../support/http.ts";
import { deployment, secret, service, useLab, WEB } from "../support/lab.ts";
import { Repository } from "../support/repository.ts";

// manifests/ci.yaml on the project in bookings/, from pushes to a git server, in a namespace without
// host access.

const POSTGRES = `FROM debian
USER postgres
STOPSIGNAL SIGINT
CMD initdb -N -A trust /tmp/db && echo 'host all all all trust' >>/tmp/db/pg_hba.conf && exec postgres -D /tmp/db -h '*' -k /tmp`;
const RECEIVER = `mkdir /www/cgi-bin; printf '#!/bin/sh\\nprintf "Content-Type: text/plain\\\\r\\\\n\\\\r\\\\n"; head -c $CONTENT_LENGTH' >/www/cgi-bin/echo; chmod +x /www/cgi-bin/echo; ${WEB}`;

const lab = useLab();
let cluster, repository, site, firstCommit;
let deliveries = 0;

const ctl = (...args) => cluster.ctl(...args, "-n", "shop");
const page = async () => (await send(site, { headers: { host: "bookings.example.com" } })).text;
const app = () => readFileSync(`${repository.folder}/app/app.py`, "utf8");

/** Commits, pushes, tells the cluster as GitHub would, and waits for the Run. */
async function push(branch, files) {
  await repository.git("checkout", "--quiet", "-B", branch);
  const commit = await repository.commit(files);
  await repository.git("push", "--quiet", "--force", "../served/shop.git", branch);
  const body = JSON.stringify({ ref: `refs/heads/${branch}`, after: commit });
  const headers = {
    "x-github-event": "push",
    "x-github-delivery": String(++deliveries),
    "x-hub-signature-256": `sha256=${createHmac("sha256", "made-up-token").update(body).digest("hex")}`,
  };
  const { run } = (
    await api(cluster, "POST", "/hooks/shop/ci", { token: null, body, headers })
  ).json();
  await cluster.try("wait", `run/${run}`, "-n", "shop", "--timeout", "200s");
  const { items } = JSON.parse(
    await ctl("get", "tasks", "-l", `orchctl.dev/run=${run}`, "-o", "json"),
  );
  const phases = Object.fromEntries(
    items.map(({ metadata, status }) => [metadata.labels["orchctl.dev/step"], status.phase]),
  );
  return { run, commit, phases };
}

/** Pushes an edit that is taken back after the test. */
function pushEdit(branch, from, to) {
  onTestFinished(() => repository.git("checkout", "--quiet", "-B", "main", firstCommit));
  return push(branch, { "app/app.py": app().replace(from, to) });
}

beforeAll(async () => {
  const machines = await startMachines(lab, 2);
  await importDebian(machines.map(({ docker }) => docker));
  await Promise.all(
    machines.map(({ host }) =>
      host.start(["docker", "build", "-t", "postgres:15", "-"], { input: POSTGRES }).output(),
    ),
  );
  ({ cluster } = await formCluster(machines));
  site = `http://127.0.0.1:${await machines[0].host.forward(80)}`;

  const forge = await lab.host("forge");
  cpSync(`${import.meta.dirname}/bookings`, `${forge.folder}/shop`, { recursive: true });
  repository = await Repository.create(forge, "shop", {});
  await forge.run("git", "init", "--quiet", "--bare", "served/shop.git");
  await forge
    .start([
      "git",
      "daemon",
      "--verbose",
      "--export-all",
      "--base-path=served",
      `--listen=${forge.address}`,
    ])
    .printed(/Ready/);

  await cluster.ctl("create", "namespace", "shop");
  const manifest = readFileSync(`${import.meta.dirname}/../../manifests/ci.yaml`, "utf8");
  await cluster.apply(
    manifest.replace("https://git.example.com", `git://${forge.address}`),
    "-n",
    "shop",
  );
  await cluster.apply(
    [
      secret("git-login", {}),
      secret("hook", { token: "made-up-token" }),
      secret("shop-env", { REGION: "far-north" }),
      secret("alerts", { url: "http://chat:8080/cgi-bin/echo" }),
      deployment("chat", { image: "busybox", command: RECEIVER }),
      service("chat", { ports: [{ port: 8080 }] }),
    ],
    "-n",
    "shop",
  );
  const compose = readFileSync(`${repository.folder}/compose.yaml`, "utf8").replace(
    "env_file: settings.env",
    "env_file: [settings.env, .env]",
  );
  const first = await push("main", { "compose.yaml": compose });
  if (first.phases.ship !== "Completed") throw new Error(await ctl("why", `run/${first.run}`));
  firstCommit = first.commit;
}, 900_000);

test("a push to main is tested, built, deployed and verified, and why leads back to its commit", async () => {
  expect(await page()).toMatch(/ 1$/);
  expect(await ctl("logs", "ci-1.ship")).toContain("verify with task/bookings-smoke: done");
  expect(
    await cluster.ctl(
      "exec",
      "deployment/bookings-web",
      "-n",
      "shop",
      "--",
      "sh",
      "-c",
      "echo $REGION; true",
    ),
  ).toBe("far-north");
  expect((await ctl("why", "deployment/bookings-web")).replaceAll(/\s+/g, " ")).toContain(
    `made by run/ci-1, from commit ${firstCommit}`,
  );
});

test("a feature branch is tested, and not deployed", async () => {
  const { phases } = await pushEdit("feature", 'VERSION = "1"', 'VERSION = "2"');
  expect(phases).toMatchObject({ test: "Completed", ship: "Skipped", alert: "Skipped" });
  expect(await page()).toMatch(/ 1$/);
});

test("a commit that fails its test leaves a report and runs the alert", async () => {
  const { run, commit, phases } = await pushEdit(
    "main",
    "create table if not exists",
    "alter nonsense",
  );
  expect(phases).toMatchObject({ test: "Failed", ship: "Skipped" });
  expect(await ctl("logs", `${run}.alert`)).toBe(
    `${run} of ${commit} - test failed: it exited with code 1`,
  );
  await ctl("artifact", "get", `run/${run}`, "test/reports");
  expect(readFileSync(`${cluster.host.folder}/reports/migrate.txt`, "utf8")).toContain("nonsense");
});

test("a commit that crashes only in production leaves the site up and runs the alert", async () => {
  const { run, phases } = await pushEdit("main", '["SIGNING_KEY"]', '["MISSPELT"]');
  expect(phases).toMatchObject({ test: "Completed", ship: "Failed", alert: "Completed" });
  expect(await ctl("logs", `${run}.ship`)).toContain("KeyError: 'MISSPELT'");
  expect(await ctl("get", `task/${run}.ship`, "-o", "json")).toMatch(
    /"message": "release\/\S+ was rolled back: /,
  );
  expect(await page()).toMatch(/ 1$/);
});
