import { once } from "node:events";
import { createServer, request } from "node:http";
import { afterAll, beforeAll, beforeEach, expect, test } from "vitest";
import { WebSocket, WebSocketServer } from "ws";
import { issueCertificate, makeAuthority } from "../../api/server/https/issue.ts";
import { send } from "../support/http.ts";
import { Cluster, until, useLab } from "../support/lab.ts";
import { causeOf } from "../support/why.ts";

const lab = useLab();
const host = lab.local;
let cluster, http, https, authority;

const backends = ["front", "api"].map((name) => {
  const server = createServer((incoming, response) => {
    if (incoming.url === "/echo") incoming.pipe(response);
    else response.end(JSON.stringify({ name, url: incoming.url, headers: incoming.headers }));
  });
  new WebSocketServer({ server }).on("connection", (socket) =>
    socket.on("message", (data: Buffer) => socket.send(`${name} heard ${data.toString()}`)),
  );
  return { name, server };
});
afterAll(() => backends.forEach(({ server }) => server.close().closeAllConnections()));

const to = (name) => ({ service: { name, port: { name: "http" } } });
const rule = (hostName, ...paths) => ({
  host: hostName,
  http: { paths: paths.map(([path, pathType, name]) => ({ path, pathType, backend: to(name) })) },
});
const ingress = (spec) => ({
  apiVersion: "networking.k8s.io/v1",
  kind: "Ingress",
  metadata: { name: "site" },
  spec,
});
const RULES = [
  rule(
    "shop.example.com",
    ["/", "Prefix", "front"],
    ["/api", "Prefix", "api"],
    ["/api/docs", "Exact", "front"],
    ["/down", "Prefix", "nobody"],
  ),
  rule("*.example.com", ["/", "Prefix", "api"]),
];
const visit = (hostName, path, headers = {}) =>
  send(`http://127.0.0.1:${http}`, { path, headers: { host: hostName, ...headers } });

async function certificate(secretName, name) {
  const { cert, key } = await issueCertificate(authority, [name], Date.now(), 3_600_000);
  const files = ["--cert", host.file("tls.crt", cert), "--key", host.file("tls.key", key)];
  await cluster.apply(
    await cluster.ctl(
      "create",
      "secret",
      "tls",
      secretName,
      ...files,
      "--dry-run=client",
      "-o",
      "yaml",
    ),
  );
}

beforeAll(async () => {
  [http, https, authority] = await Promise.all([
    host.freePort(),
    host.freePort(),
    makeAuthority(Date.now()),
  ]);
  cluster = await Cluster.start(host, {
    flags: ["--ingress-http", `127.0.0.1:${http}`, "--ingress-https", `127.0.0.1:${https}`],
  });
  for (const { name, server } of backends) {
    await once(server.listen(0, "127.0.0.1"), "listening");
    // The first address is dead, as a task's is for a moment after it crashes.
    const subsets = [await host.freePort(), server.address().port].map((port) => ({
      addresses: [{ ip: "127.0.0.1" }],
      ports: [{ name: "http", port }],
    }));
    await cluster.apply([
      {
        apiVersion: "v1",
        kind: "Service",
        metadata: { name },
        spec: { ports: [{ name: "http", port: 80 }] },
      },
      { apiVersion: "v1", kind: "Endpoints", metadata: { name }, subsets },
    ]);
  }
});

beforeEach(async () => {
  await cluster.apply(ingress({ rules: RULES }));
  await until(
    "the rules are served",
    async () => (await visit("shop.example.com", "/")).json().name === "front",
  );
});

test.each([
  ["shop.example.com", "/", "front"],
  ["SHOP.example.com:80", "/api/users?x=1", "api"],
  ["shop.example.com", "/apiary", "front"],
  ["shop.example.com", "/api/docs", "front"],
  ["shop.example.com", "/api/docs/1", "api"],
  ["blog.example.com", "/", "api"],
  ["a.b.example.com", "/", 404],
  ["shop.example.com", "/down", 503],
  ["shop.example.com", "/api/%2e%2e/admin", 400],
])("%s%s goes to %s", async (hostName, path, expected) => {
  const reply = await visit(hostName, path);
  expect(reply.status === 200 ? reply.json().name : reply.status).toBe(expected);
});

test("a client cannot forge where it came from", async () => {
  const forged = {
    "x-forwarded-for": "6.6.6.6",
    x_forwarded_for: "6.6.6.6",
    "x-real-ip": "6.6.6.6",
    forwarded: "for=6.6.6.6",
    "x-forwarded-proto": "https",
    connection: "x-forwarded-for",
  };
  const { headers } = (await visit("shop.example.com", "/", forged)).json();
  expect(JSON.stringify(headers)).not.toContain("6.6.6.6");
  expect(headers).toMatchObject({
    host: "shop.example.com",
    "x-forwarded-for": "127.0.0.1",
    "x-forwarded-proto": "http",
    "x-forwarded-host": "shop.example.com",
  });
});

test("bodies stream both ways, and WebSockets pass", async () => {
  const outgoing = request(`http://127.0.0.1:${http}/echo`, {
    method: "POST",
    headers: { host: "shop.example.com" },
  });
  outgoing.write("before the end");
  const [response] = await once(outgoing, "response");
  expect(String(await once(response, "data"))).toBe("before the end");
  outgoing.end();

  const socket = new WebSocket(`ws://127.0.0.1:${http}/api`, {
    headers: { host: "shop.example.com" },
  });
  await once(socket, "open");
  socket.send("hello");
  expect(String((await once(socket, "message"))[0])).toBe("api heard hello");
  socket.close();
});

test.each(["h2c", "websocket"])(
  "a body arrives although %s is offered with it",
  async (upgrade) => {
    const reply = await send(`http://127.0.0.1:${http}/echo`, {
      method: "POST",
      body: "all of it",
      headers: { host: "shop.example.com", connection: "Upgrade", upgrade },
    });
    expect(reply.text).toBe("all of it");
  },
);

test("why names a route that leads nowhere, and a certificate that cannot be had", async () => {
  const why = await causeOf(cluster, "ingress/site", "BackendMissing");
  expect(why.chain[0].message).toContain("service nobody, which does not exist");
  await cluster.apply(ingress({ rules: RULES.slice(1), tls: [{ secretName: "absent" }] }));
  await causeOf(cluster, "ingress/site", "CertificateUnusable");
});

test("each host gets its own certificate, and a new one without a restart", async () => {
  const secure = (name) =>
    send(`https://127.0.0.1:${https}/`, {
      servername: name,
      ca: authority.cert,
      headers: { host: name },
    });
  await certificate("shop", "wrong.example.org");
  await certificate("wild", "*.example.com");
  await cluster.apply(
    ingress({
      rules: RULES,
      tls: [
        { hosts: ["shop.example.com"], secretName: "shop" },
        { hosts: ["*.example.com"], secretName: "wild" },
      ],
    }),
  );
  expect(
    (await until("it serves TLS", () => secure("blog.example.com"))).json().headers[
      "x-forwarded-proto"
    ],
  ).toBe("https");
  await expect(secure("shop.example.com")).rejects.toThrow(/wrong\.example\.org|disconnected/);
  await expect
    .poll(async () => (await cluster.try("doctor")).stdout)
    .toContain("its certificate is not for shop.example.com");
  await certificate("shop", "shop.example.com");
  expect((await until("it has the new one", () => secure("shop.example.com"))).json().name).toBe(
    "front",
  );

  await certificate("for-another", "other.example.org");
  for (const secretName of ["yet-to-come", "for-another"]) {
    await cluster.apply(
      ingress({ rules: RULES, tls: [{ hosts: ["shop.example.com"], secretName }] }),
    );
    await expect.poll(async () => (await cluster.try("doctor")).stdout).toContain(secretName);
    expect((await secure("shop.example.com")).json().name).toBe("front");
  }
});

test("of two Ingresses with one route the older wins, and why says so", async () => {
  const rules = [rule("shop.example.com", ["/", "Prefix", "api"])];
  await cluster.apply({ ...ingress({ rules }), metadata: { name: "again" } }, "--wait");
  expect((await visit("shop.example.com", "/")).json().name).toBe("front");
  await causeOf(cluster, "ingress/again", "RouteTaken");
  await cluster.ctl("delete", "ingress/again");
});

test("the ports close with the last Ingress", async () => {
  await cluster.ctl("delete", "ingress/site");
  await expect.poll(() => visit("shop.example.com", "/").catch(String)).toContain("ECONNREFUSED");
});
