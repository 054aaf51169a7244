import { readFileSync } from "node:fs";
import { beforeAll, expect, test } from "vitest";
import { startBrowser } from "../support/browser.ts";
import { api } from "../support/http.ts";
import { Cluster, deployment, pipeline, useLab, volume } from "../support/lab.ts";
import { Project } from "../support/project.ts";

// The dashboard that the server itself serves.

const lab = useLab();
let cluster, browser, origin;

beforeAll(async () => {
  [cluster, browser] = await Promise.all([Cluster.start(lab.local), startBrowser(lab)]);
  [origin] = cluster.access.servers;
  const project = new Project(cluster, "shop");
  for (const version of ["first", "second"]) {
    const command = `trap 'exit 0' TERM; echo '<b>${version}</b> serves'; sleep 600 & wait`;
    project.write({
      "shop.yaml": deployment("web", { command, readinessProbe: { exec: { command: ["true"] } } }),
    });
    await project.ctl("deploy", "--project", "shop");
  }
  const step = {
    name: "test",
    command: "echo all good >report.txt",
    artifacts: [{ name: "report", path: "report.txt" }],
  };
  await cluster.apply([pipeline("ci", { tasks: [step] }), volume("data", {})], "--wait");
});

async function open(url) {
  const page = await browser.newPage({ ignoreHTTPSErrors: true });
  await page.goto(url);
  await page.getByRole("heading", { level: 1 }).waitFor();
  return page;
}
const headingOf = (page) => () => page.getByRole("heading", { level: 1 }).textContent();

test("a teammate signs in with a credential, has its rights, and is out when it is revoked", async () => {
  const kubeconfig = await cluster.ctl("create", "kubeconfig", "viewer", "--role", "view");
  const page = await open(`${origin}/#/default/releases/shop-1`);
  await page.getByLabel("Credential").fill("wrong");
  await page.getByRole("button", { name: "Sign in" }).click();
  expect(await page.getByRole("alert").textContent()).toContain("unknown");
  await page.getByLabel("Credential").fill(kubeconfig);
  await page.getByRole("button", { name: "Sign in" }).click();
  await page.getByRole("heading", { name: "Release shop-1" }).waitFor();
  expect([
    await page.getByRole("button").allTextContents(),
    await page.context().cookies(),
  ]).toEqual([["Sign out"], []]);

  const token = await page.evaluate(() => localStorage.getItem("orchctl.secret"));
  const body = { verb: "rollback", kind: "Release", namespace: "default", name: "shop-1" };
  const statuses = await Promise.all([
    api(cluster, "POST", "/api/action", { token, body }),
    api(cluster, "GET", "/api/search?namespace=orchctl-system&since=1h", { token }),
    api(cluster, "GET", "/api/usage?namespace=default", {
      token,
      headers: { origin: "https://other.example" },
    }),
    api(cluster, "GET", "/api/v1/namespaces/default/configmaps", { token }),
    api(cluster, "GET", "/api/usage?namespace=default"),
    api(cluster, "GET", "/api/usage?namespace=default", { token }),
  ]);
  expect(statuses.map(({ status }) => status)).toEqual([403, 403, 403, 401, 401, 200]);

  await cluster.ctl("delete", "token", /token: (\w+)/.exec(kubeconfig)[1]);
  await expect.poll(headingOf(page)).toBe("Sign in");
});

test("a link works once, for charts, a log search, a download, and a diff with its rollback", async () => {
  const link = await cluster.ctl("dashboard", "--link");
  const page = await open(link);
  expect(await headingOf(await open(link))()).toBe("Sign in");
  const memory = page.getByRole("figure", { name: "Memory" });
  await expect.poll(() => memory.getByRole("link").count()).toBe(2);
  expect(await memory.locator("b").textContent()).toMatch(/^[\d.]+[KM]i$/);

  await page.getByRole("link", { name: "Logs" }).click();
  await page.getByLabel("Whose output").selectOption("deployment/web");
  await page.getByLabel("Pattern").fill("first|second");
  await page.getByRole("button", { name: "Search" }).click();
  await expect
    .poll(() => page.getByRole("log").locator("span").allTextContents())
    .toEqual(["<b>first</b> serves", "<b>second</b> serves"]);

  await page.goto(`${origin}/#/default/runs/ci-1`);
  const [download] = await Promise.all([
    page.waitForEvent("download"),
    page.getByRole("button", { name: "Download report" }).click(),
  ]);
  expect([download.suggestedFilename(), readFileSync(await download.path(), "utf8")]).toEqual([
    "report.txt",
    "all good\n",
  ]);
  await page.getByRole("link", { name: "Volumes" }).click();
  expect(await page.getByRole("row", { name: "data" }).textContent()).toContain("NoBackup");

  await page.goto(`${origin}/#/default/releases/shop-2`);
  expect(await page.locator(".removed").textContent()).toContain("first");
  await page.getByRole("link", { name: "shop-1" }).click();
  page.once("dialog", (dialog) => dialog.accept());
  await page.getByRole("button", { name: "Roll back to this" }).click();
  await expect.poll(() => page.locator("main .heading").textContent()).toBe("Release shop-3Live");
  await expect
    .poll(() => cluster.ctl("logs", "deployment/web"))
    .toMatch(/^\S+ <b>first<\/b> serves$/);

  const logsOf = async (name) => (await cluster.ctl("logs", `release/${name}`)).match(/<b>\w+/g);
  expect(await Promise.all(["shop-1", "shop-2", "shop-3"].map(logsOf))).toEqual([
    ["<b>first"],
    ["<b>second"],
    ["<b>first"],
  ]);

  await page.getByRole("button", { name: "Sign out" }).click();
  await page.getByRole("heading", { name: "Sign in" }).waitFor();
  expect(await cluster.ctl("get", "tokens")).not.toContain("Session");
});
