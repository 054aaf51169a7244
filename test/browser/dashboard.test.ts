import { afterEach, beforeAll, expect, test } from "vitest";
import { startBrowser } from "../support/browser.ts";
import { startDashboard } from "../support/dashboard.ts";
import { Cluster, deployment, IDLE, pipeline, task, useLab } from "../support/lab.ts";

const lab = useLab();
let cluster, browser, dashboard, page;
/** Scripts that failed, and requests to anywhere else. */
const mishaps = [];

async function open({ link, origin }) {
  const opened = await browser.newPage();
  opened.on("pageerror", (error) => mishaps.push(error));
  opened.on(
    "request",
    (request) => request.url().startsWith(origin) || mishaps.push(request.url()),
  );
  await opened.goto(link);
  await opened.getByRole("heading", { level: 1 }).waitFor();
  return opened;
}

beforeAll(async () => {
  [cluster, browser] = await Promise.all([Cluster.start(lab.local), startBrowser(lab)]);
  dashboard = await startDashboard(cluster);
  page = await open(dashboard);
});

afterEach(() => {
  if (mishaps.length > 0) throw new Error(mishaps.splice(0).join("\n"));
});

const visit = (path) => page.goto(`${dashboard.origin}/#/default/${path}`);
const panel = (name) => page.getByRole("region", { name, exact: true });
const textOf = (locator) => async () => (await locator.allTextContents()).join("\n");
const press = (name) => page.getByRole("button", { name, exact: true }).click();
const heading = () => page.locator("main .heading");
const vertices = () => panel("Graph").getByRole("link");
/** A command that waits until `release(name)`. */
const held = (name) => `until [ -e ${lab.local.folder}/${name} ]; do sleep 0.1; done`;
const release = (name) => lab.local.file(name, "");

test("a Run is started, watched as it advances, and approved", async () => {
  await cluster.apply(
    pipeline("release", {
      trigger: "Manual",
      tasks: [
        { name: "build", command: held("built") },
        { name: "gate", approval: true, dependsOn: ["build"] },
        { name: "ship", command: "true", dependsOn: ["gate"] },
      ],
    }),
  );
  await visit("runs");
  await page
    .getByRole("row", { name: "release" })
    .getByRole("button", { name: "Start a run" })
    .click();
  await expect
    .poll(textOf(vertices()))
    .toBe("build Running\ngate Pending · approval\nship Pending");
  expect(page.url()).toBe(`${dashboard.origin}/#/default/runs/release-1`);

  release("built");
  await expect
    .poll(textOf(page.getByRole("article")))
    .toContain("task/release-1.gate waits for an approval");
  await press("Approve gate");
  await expect
    .poll(textOf(vertices()))
    .toBe("build Completed\ngate Completed · approval\nship Completed");
  await expect
    .poll(() => panel("Timeline").getByRole("img", { name: "on the critical path" }).count())
    .toBe(3);
});

test("a log streams, and its task can be stopped", async () => {
  await cluster.apply(
    task("chatty", {
      command: `echo first; ${held("spoken")}; printf '\\033[32msecond\\033[0m\\n'; ${IDLE}`,
    }),
  );
  await visit("tasks/chatty");
  await expect.poll(textOf(page.getByRole("log"))).toBe("first\n");
  release("spoken");
  await expect.poll(textOf(page.getByRole("log"))).toBe("first\nsecond\n");

  page.once("dialog", (dialog) => dialog.accept());
  await press("Stop");
  await expect.poll(textOf(heading())).toContain("Stopped");
});

test("a failed step is found from the overview, read and retried", async () => {
  const command = `cat ${lab.local.folder}/mended 2>/dev/null || { echo expected 3; exit 1; }`;
  await cluster.apply(
    pipeline("ci", {
      tasks: [
        { name: "test", command },
        { name: "ship", command: "true", dependsOn: ["test"] },
      ],
    }),
  );
  await visit("overview");
  await expect.poll(textOf(panel("Needs attention"))).toContain("run/ci-1 failed at test");
  await page.getByRole("link", { name: "task/ci-1.test" }).click();
  await expect.poll(textOf(page.getByRole("log"))).toBe("expected 3\n");
  await expect.poll(textOf(panel("Attempts"))).toContain("it exited with code 1");
  await expect.poll(textOf(panel("Events"))).toContain("Warning");

  lab.local.file("mended", "all passed");
  await press("Retry failed steps");
  await expect.poll(textOf(page.getByRole("log"))).toContain("all passed");
  await page.getByRole("combobox", { name: "Attempt" }).selectOption("1");
  await expect.poll(textOf(page.getByRole("log"))).toBe("expected 3\n");
  await page.reload();
  await expect.poll(textOf(page.getByRole("log"))).toBe("expected 3\n");
  await page.getByRole("link", { name: "ci-1", exact: true }).click();
  await expect.poll(textOf(vertices())).toBe("test Completed\nship Completed");
});

test("a deployment is scaled, and shows its rollouts", async () => {
  await cluster.apply(deployment("web", { command: IDLE }));
  await visit("deployments/web");
  await page.getByRole("spinbutton", { name: "Replicas" }).fill("3");
  await press("Scale");
  await expect.poll(textOf(page.locator(".facts"))).toContain("Ready3 of 3");
  await cluster.apply(deployment("web", { command: IDLE, env: { V: "2" } }));
  await expect.poll(textOf(panel("Rollouts"))).toContain("2 (current)Succeeded");
});

test("markup in a log, name or message stays text", async () => {
  const markup = '<img id="planted" src="x"><script>document.title="run"</script>';
  await cluster.apply([
    pipeline("odd", {
      tasks: [{ name: "a", displayName: markup, command: 'echo "$M"; false', env: { M: markup } }],
    }),
    task("odder", { command: [markup] }),
  ]);
  for (const [path, where, wanted] of [
    ["runs/odd-1", vertices(), markup],
    ["tasks/odd-1.a", panel("Output"), markup],
    ["overview", panel("Needs attention"), `no executable "${markup}"`],
    ["tasks", page.locator("tbody"), `no executable "${markup}"`],
  ]) {
    await visit(path);
    await expect.poll(textOf(where)).toContain(wanted);
    expect(await page.locator("#planted, main script").count()).toBe(0);
  }
});

test("it works by keyboard", async () => {
  await cluster.apply(task("needle", { command: "true" }));
  await visit("overview");
  await expect.poll(textOf(heading())).toBe("Overview");
  await page.keyboard.press("5");
  await expect
    .poll(textOf(page.locator("tbody")))
    .toMatch(/^localReady[\d.]+ of \d+[\d.]+[MG]i of /);
  await page.keyboard.press("3");
  await expect.poll(textOf(heading())).toBe("Tasks");
  await page.keyboard.press("/");
  await page.keyboard.type("needle");
  await expect.poll(textOf(page.locator("tbody td:first-child"))).toBe("needle");
  await page.keyboard.press("Tab");
  await page.keyboard.press("Enter");
  await expect.poll(textOf(heading())).toContain("Task needle");
  await page.goBack();
  await expect.poll(() => page.getByRole("searchbox").inputValue()).toBe("needle");
});

test("it follows the system's light or dark, unless told otherwise", async () => {
  const background = () =>
    expect.poll(() => page.evaluate("getComputedStyle(document.body).backgroundColor"));
  const [light, dark] = ["rgb(246, 247, 249)", "rgb(15, 18, 24)"];
  await background().toBe(light);
  await page.emulateMedia({ colorScheme: "dark" });
  await background().toBe(dark);
  await page.getByRole("combobox", { name: "Theme" }).selectOption("light");
  await page.reload();
  await background().toBe(light);
});

test("a used link lets no other browser in", async () => {
  const other = await open(dashboard);
  await expect.poll(textOf(other.getByRole("heading"))).toBe("Not signed in");
  await other.close();
});

test("a viewer of one namespace sees its work, and is offered no action", async () => {
  await cluster.apply(pipeline("seen", { tasks: [{ name: "a", command: "echo visible; false" }] }));
  const kubeconfig = lab.local.file(
    "viewer",
    await cluster.ctl("create", "kubeconfig", "viewer", "--role", "view"),
  );
  const viewers = await startDashboard(cluster, "--kubeconfig", kubeconfig);
  const other = await open(viewers);
  await other.getByRole("link", { name: "run/seen-1" }).click();
  await expect.poll(textOf(other.getByRole("log"))).toBe("visible\n");
  await expect.poll(textOf(other.getByRole("banner"))).toContain("Read only");
  expect(await other.getByRole("button").count()).toBe(0);
  await other.getByRole("link", { name: "Nodes" }).click();
  await expect.poll(textOf(other.getByRole("main"))).toContain("may not read nodes");

  await viewers.child.stop();
  await expect
    .poll(textOf(other.getByRole("alert")))
    .toContain("Lost the connection to orchctl dashboard");
  await other.close();
});

test("it says when the cluster is away, and catches up afterwards", async () => {
  await visit("tasks?filter=later");
  await expect.poll(textOf(page.getByRole("status"))).toBe("Live");
  await cluster.server.stop();
  await expect
    .poll(textOf(page.getByRole("alert")))
    .toContain("Lost the connection to the cluster");
  await cluster.server.start();
  await cluster.apply(task("later", { command: "true" }));
  await expect.poll(textOf(page.locator("tbody"))).toContain("laterCompleted");
  await expect.poll(textOf(page.getByRole("status"))).toBe("Live");
});

test("a Run of 5,000 tasks is a small page, in which any of them can be found", async () => {
  const shards = Array.from({ length: 4999 }, (_, i) => ({
    name: `shard-${i}`,
    command: "true",
    dependsOn: ["gate"],
  }));
  await cluster.apply(pipeline("wide", { tasks: [{ name: "gate", approval: true }, ...shards] }));
  await visit("runs/wide-1");
  await expect.poll(textOf(panel("Timeline"))).toContain("5,000 · page 1 of 100");
  await expect.poll(textOf(vertices())).toContain("Pending · 4999 steps");
  expect(await page.locator("*").count()).toBeLessThan(2000);
  await press("Next");
  await expect.poll(textOf(panel("Timeline").getByRole("link").first())).toBe("shard-49");
  await page.getByRole("searchbox").fill("shard-4321");
  await expect.poll(textOf(panel("Timeline").getByRole("link"))).toBe("shard-4321");
});
