import { X509Certificate } from "node:crypto";
import { Agent } from "node:https";
import { describe, beforeAll, expect, test } from "vitest";
import { issueCertificate, makeAuthority } from "../../api/server/https/issue.ts";
import { startPebble } from "../../hack/lab/pebble.ts";
import { send, underLoad } from "../support/http.ts";
import {
  Cluster,
  ingress,
  loopbackService,
  pipeline,
  secret,
  until,
  useLab,
} from "../support/lab.ts";
import { causeOf } from "../support/why.ts";

const ACME = { annotations: { "orchctl.dev/acme": "true" } };

/** Names come to lead to an agent, so challenges are answered by a node that is not the server's. */
async function startSite(lab, { lifeSeconds, flags = [] }: any = {}) {
  const [first, second, authority] = [
    await lab.host("h1"),
    await lab.host("h2"),
    await lab.host("ca"),
  ];
  const pebble = await startPebble(authority, { address: first.address, lifeSeconds });
  const cluster = await Cluster.start(first, { flags: [...pebble.flags, ...flags] });
  await cluster.addNode(second);
  await until(
    "the first order is through",
    async () => flags.length === 0 || pebble.child.stdout.includes("Issued"),
  );
  await pebble.resolveTo(second.address);
  second.file("www/index.html", "up");
  second.start(["busybox", "httpd", "-f", "-p", "127.0.0.1:8080", "-h", "www"]);
  const [http, https] = [await second.forward(80), await second.forward(443)];
  return {
    cluster,
    pebble,
    second,
    publish: (name, more = ACME) =>
      cluster.apply([
        ...loopbackService(name, 8080),
        ingress(name, `${name}.example.com`, 80, more),
      ]),
    plain: (name) =>
      send(`http://127.0.0.1:${http}/`, { headers: { host: `${name}.example.com` } }),
    secure: (name, { path = "/", headers = {}, ...options }: any = {}) =>
      send(`https://127.0.0.1:${https}`, {
        path,
        servername: `${name}.example.com`,
        ca: pebble.root,
        headers: { host: `${name}.example.com`, ...headers },
        ...options,
      }),
  };
}

const statusOf = async (cluster, name) =>
  (await cluster.json("get", `acmecertificate/${name}`)).status;

async function serialOf(cluster, name) {
  const { data } = await cluster.json("get", `secret/${name}`);
  return new X509Certificate(Buffer.from(data["tls.crt"], "base64")).serialNumber;
}

describe("with certificates of the usual life", () => {
  const lab = useLab();
  let site;
  beforeAll(async () => {
    site = await startSite(lab, { flags: ["--public-host", "hooks.example.com"] });
    await until("the public host has its certificate", () => site.secure("hooks"));
  });

  test("a domain gets HTTPS and a redirect, once, whatever is restarted or applied again", async () => {
    const { cluster, pebble, publish, plain, secure } = site;
    const before = pebble.orders();
    await publish("shop");
    expect((await until("it serves HTTPS", () => secure("shop"))).text).toBe("up");
    expect((await plain("shop")).headers.location).toBe("https://shop.example.com/");

    await cluster.server.restart("SIGKILL");
    await cluster.ctl("delete", "ingress/shop");
    await expect.poll(() => cluster.ctl("get", "certs", "-o", "name")).not.toContain("shop");
    await publish("shop");
    await expect
      .poll(() => statusOf(cluster, "acme.shop.example.com"))
      .toMatchObject({ phase: "Ready" });
    expect(pebble.orders() - before).toBe(1);
  });

  test("a server that is killed during an order goes on with the same one", async () => {
    const { cluster, pebble, publish, secure } = site;
    const before = pebble.orders();
    const watch = cluster.spawn(["get", "certs", "-w", "-o", "json"]);
    await publish("blog");
    await watch.printed(/"url"/);
    await cluster.server.restart("SIGKILL");
    await watch.stop();
    expect((await until("it serves HTTPS", () => secure("blog"))).text).toBe("up");
    expect(pebble.orders() - before).toBe(1);
  });

  test("a failure is explained in the authority's words, and its wait outlasts a restart", async () => {
    const { cluster, pebble, second, publish, plain, secure } = site;
    await pebble.resolveTo("127.0.0.1");
    const before = pebble.orders();
    await publish("lost");
    const why = await causeOf(cluster, "ingress/lost", "CertificateFailed");
    expect(why.chain.at(-1).message).toMatch(/lost.example.com: .*connection refused/);
    expect((await plain("lost")).text).toBe("up");
    expect((await cluster.try("doctor")).stdout).toMatch(
      /warn +https +default\/acme.lost.*refused/,
    );

    await pebble.resolveTo(second.address);
    await cluster.server.restart();
    await publish("found");
    await until("a later order is through", () => secure("found"));
    expect(pebble.orders() - before).toBe(2);

    await cluster.ctl("delete", "acmecertificate/acme.lost.example.com");
    expect((await until("it serves HTTPS", () => secure("lost"))).text).toBe("up");
  });

  test("cert-manager's annotation fills a Secret that is missing, and never replaces the user's", async () => {
    const { cluster, pebble, publish, secure } = site;
    const annotations = { "cert-manager.io/cluster-issuer": "letsencrypt" };
    await publish("wiki", {
      annotations,
      tls: [{ hosts: ["wiki.example.com"], secretName: "wiki" }],
    });
    await until("it serves HTTPS", () => secure("wiki"));

    const before = pebble.orders();
    const own = await makeAuthority(Date.now());
    const { cert, key } = await issueCertificate(own, ["wiki.example.com"], Date.now(), 3_600_000);
    await cluster.apply({
      ...secret("wiki", { "tls.crt": cert, "tls.key": key }),
      type: "kubernetes.io/tls",
    });
    await expect.poll(() => statusOf(cluster, "wiki")).toEqual({ phase: "Supplied" });
    await until("it serves the user's", () => secure("wiki", { ca: own.cert }));
    expect(pebble.orders()).toBe(before);
    expect((await cluster.try("doctor")).stdout).toMatch(/warn +https +default\/wiki expires in/);
  });

  test("the public host takes webhooks, and nothing else of the API", async () => {
    const { cluster, secure } = site;
    await cluster.apply([
      secret("hook", { token: "made-up" }),
      pipeline("ci", {
        trigger: "Manual",
        webhook: { secret: { name: "hook", key: "token" }, auth: "Bearer" },
        tasks: [{ name: "a", command: "true" }],
      }),
    ]);
    const post = { method: "POST", body: {}, headers: { authorization: "Bearer made-up" } };
    expect((await secure("hooks", { ...post, path: "/hooks/default/ci" })).status).toBe(201);

    const headers = {
      authorization: `Bearer ${cluster.access.token}`,
      connection: "x-orchctl-public",
    };
    for (const path of ["/api/v1/secrets", "/healthz", "/hooks", "/hooks/", "/hooks/../version"]) {
      expect([400, 404]).toContain((await secure("hooks", { path, headers })).status);
    }
  });
});

describe("with certificates that last 15 seconds", () => {
  const lab = useLab();

  test("renewal drops no connection and fails no request", async () => {
    const { cluster, publish, secure } = await startSite(lab, { lifeSeconds: 15 });
    await publish("shop");
    await until("it serves HTTPS", () => secure("shop"));
    const first = await serialOf(cluster, "acme.shop.example.com");
    const agent = new Agent({ keepAlive: true, maxSockets: 1 });
    const kept = new Set();
    agent.on("free", (socket) => kept.add(socket));
    let turn = 0;
    const expiry = Date.parse((await statusOf(cluster, "acme.shop.example.com")).notAfter);
    const answers = await underLoad(
      () => secure("shop", turn++ % 2 === 0 ? { agent } : {}),
      () => until("the first has expired", () => Date.now() > expiry + 1000),
    );
    agent.destroy();
    expect([Object.keys(answers), kept.size]).toEqual([["200 up"], 1]);
    expect(await serialOf(cluster, "acme.shop.example.com")).not.toBe(first);
  });
});
