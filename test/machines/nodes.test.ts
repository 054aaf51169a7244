import { expect, test } from "vitest";
import { fetchNode } from "../../hack/package/node.ts";
import { ORCHCTL } from "../../hack/lab/host.ts";
import { Cluster, makeEtcdTls, pipeline, startEtcd, task, useLab } from "../support/lab.ts";

const lab = useLab();

test.each([24, 26])(
  "on Node %d a cluster runs a pipeline, with etcd over TLS by address",
  { timeout: 300_000 },
  async (major) => {
    const plain = await lab.host(`node${major}`);
    const host = plain.withOrchctl(`${await fetchNode(major, "x64")}/node/bin/node`, ORCHCTL);
    const tls = await makeEtcdTls(host, [host.address]);
    const [etcd] = await startEtcd([host], { tls });
    const flagsFor = (url) => [
      "--etcd",
      url,
      "--etcd-ca",
      tls.ca,
      "--etcd-cert",
      tls.cert,
      "--etcd-key",
      tls.key,
    ];
    const cluster = await Cluster.start(host, { flags: flagsFor(etcd.url) });
    const tasks = [
      { name: "make", command: "echo made >file", artifacts: [{ name: "file", path: "file" }] },
      {
        name: "use",
        dependsOn: ["make"],
        fetch: [{ from: "make", name: "file" }],
        command: "cat file",
      },
    ];
    await cluster.apply(pipeline("p", { tasks }), "--wait");
    await cluster.server.restart();
    expect(await cluster.try("logs", "run/p-1")).toMatchObject({
      stdout: "[use] made\n",
      stderr: "",
    });
    expect(cluster.server.child.stderr).not.toMatch(/Warning/);

    // The same etcd, at an address that its certificate does not have.
    const relay = `const net = require("net"); net.createServer((a) => a.on("error", () => {}).pipe(net.connect(${new URL(etcd.url).port}, "${host.address}").on("error", () => {})).pipe(a)).listen(2379, () => console.log("up"))`;
    await host.start([process.execPath, "-e", relay]).printed(/up/);
    const refused = host.orchctl(["server", "--no-agent", ...flagsFor("https://127.0.0.1:2379")]);
    await refused.printed(/waiting for etcd/);
    expect((await refused.stop()).stderr).toMatch(/127\.0\.0\.1 is not in the cert/);
  },
);

test("in a shared etcd, a user with only its prefix is enough, and others' history stays", async () => {
  const host = lab.local;
  const [etcd] = await startEtcd([host]);
  const etcdctl = (line) =>
    host.run("etcdctl", "--endpoints", etcd.url, "--user", "root:secret", ...line.split(" "));
  const setUp = [
    "put /other old",
    "put /other new",
    "user add root:secret",
    "user grant-role root root",
    "user add orch:word",
    "role add orch",
    "role grant-permission orch --prefix readwrite /orchctl/",
    "user grant-role orch orch",
    "auth enable",
  ];
  for (const line of setUp) await host.run("etcdctl", "--endpoints", etcd.url, ...line.split(" "));
  const flags = [
    "--etcd",
    etcd.url.replace("//", "//orch:word@"),
    "--no-etcd-compaction",
    "--compact-every",
    "100ms",
  ];
  const cluster = await Cluster.start(host, { flags });
  await cluster.apply(task("before", { command: "sleep 0.5" }), "--wait");
  // Its tokens do not outlive a restart.
  await etcd.stop();
  await etcd.start();
  await expect
    .poll(async () => (await cluster.tryApply(task("after", { command: "true" }), "--wait")).code)
    .toBe(0);
  expect(await etcdctl("get --rev 2 --print-value-only /other")).toBe("old");
});
