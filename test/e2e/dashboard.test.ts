import { request } from "node:http";
import { text } from "node:stream/consumers";
import { beforeAll, expect, test } from "vitest";
import { startDashboard } from "../support/dashboard.ts";
import { Cluster, deployment, IDLE, pipeline, task, until, useLab } from "../support/lab.ts";

const lab = useLab();
let cluster, dashboard, secret;

function call({ origin }, path, { method = "POST", credential, body, headers } = {}) {
  const authorization = credential && { authorization: `Bearer ${credential}` };
  return new Promise((resolve, reject) => {
    request(origin + path, { method, headers: { ...authorization, ...headers } }, (response) =>
      resolve(
        text(response).then((said) => ({
          status: response.statusCode,
          headers: response.headers,
          said,
        })),
      ),
    )
      .on("error", reject)
      .end(typeof body === "object" ? JSON.stringify(body) : body);
  });
}

const signIn = async (to) => (await call(to, "/api/session", { credential: to.token })).said;
const action = (verb, kind, name, more) => ({ verb, kind, name, namespace: "default", ...more });

beforeAll(async () => {
  cluster = await Cluster.start(lab.local);
  await cluster.apply([
    pipeline("gated", { tasks: [{ name: "gate", approval: true }] }),
    pipeline("failing", { tasks: [{ name: "a", command: "false" }] }),
    deployment("web", { command: IDLE }),
    task("idle", { command: IDLE }),
  ]);
  await Promise.all(["gated-1.gate", "failing-1.a"].map((name) => cluster.task(name)));
  await cluster.ctl("rollout", "status", "web");
  dashboard = await startDashboard(cluster);
  secret = await signIn(dashboard);
});

test("a link works once, and a new one is printed", async () => {
  expect((await call(dashboard, "/api/session", { credential: dashboard.token })).status).toBe(401);
  const [, next] = await dashboard.child.printed(/token=\w+\n.*token=(\w+)/);
  expect(await signIn({ ...dashboard, token: next })).toBe(secret);
});

test("nothing but the page itself is served without the secret", async () => {
  const calls = [
    ["GET", "/api/view"],
    ["GET", "/api/log?task=idle&attempt=1"],
    ["POST", "/api/action"],
  ];
  for (const [method, path] of calls) {
    for (const credential of [undefined, dashboard.token]) {
      expect((await call(dashboard, path, { method, credential })).status).toBe(401);
    }
  }
  const page = await call(dashboard, "/", { method: "GET" });
  expect(page.headers["content-security-policy"]).toMatch(/^default-src 'none'; script-src 'self'/);
  expect(
    (await call(dashboard, "/../orchctl.js", { method: "GET", credential: secret })).status,
  ).toBe(404);
});

test.each([
  { host: "other.example" },
  { origin: "http://other.example" },
  { origin: "http://127.0.0.1:1" },
  { origin: "null" },
])("a request with %o is refused, secret or not", async (headers) => {
  const body = action("stop", "Task", "idle");
  expect((await call(dashboard, "/api/action", { credential: secret, body, headers })).status).toBe(
    403,
  );
});

test.each([
  ["not JSON", 400],
  ["x".repeat(5000), 413],
  [action("delete", "Task", "idle"), 400],
  [action("stop", "Deployment", "web"), 400],
  [action("scale", "Deployment", "web"), 400],
  [action("scale", "Deployment", "web", { replicas: -1 }), 422],
  [action("stop", "Task", "nothing"), 404],
  [action("retry", "Run", "gated-1"), 409],
])("bad action %# is refused", async (body, status) => {
  expect((await call(dashboard, "/api/action", { credential: secret, body })).status).toBe(status);
});

test("a viewer's credentials change nothing, whatever the page asks for", async () => {
  const kubeconfig = lab.local.file(
    "viewer",
    await cluster.ctl("create", "kubeconfig", "viewer", "--role", "view"),
  );
  const viewers = await startDashboard(cluster, "--kubeconfig", kubeconfig);
  const credential = await signIn(viewers);
  await until(
    "the Run has failed",
    async () => (await cluster.json("get", "run/failing-1")).status.phase === "Failed",
  );
  const manifests = async () =>
    (await cluster.json("get", "all")).items.map(({ metadata, spec }) => [
      metadata.name,
      metadata.annotations,
      spec,
    ]);
  const before = await manifests();
  for (const body of [
    action("start", "Pipeline", "gated"),
    action("stop", "Run", "gated-1"),
    action("stop", "Task", "idle"),
    action("retry", "Run", "failing-1"),
    action("restart", "Deployment", "web"),
    action("approve", "Task", "gated-1.gate"),
    action("scale", "Deployment", "web", { replicas: 0 }),
  ]) {
    expect((await call(viewers, "/api/action", { credential, body })).status, body.verb).toBe(403);
  }
  expect(await manifests()).toEqual(before);
});

test("a port that is taken is named, and Ctrl-C ends it", async () => {
  const { port } = new URL(dashboard.origin);
  expect(await cluster.try("dashboard", "--port", port)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("--port"),
  });
  expect((await (await startDashboard(cluster)).child.stop("SIGINT")).code).toBe(130);
});
