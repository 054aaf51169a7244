import { writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { ORCHCTL } from "../../hack/lab/host.ts";
import {
  Cluster,
  Daemon,
  Docker,
  IDLE,
  ingress,
  service,
  task,
  until,
  useLab,
} from "../support/lab.ts";

// How a node fits in with its machine's own addresses and resolvers.

const lab = useLab();

test("containers go by the machine's resolv.conf, also once it has changed", async () => {
  const host = await lab.host("h1");
  await Docker.on(host);
  for (const last of [2, 3]) {
    const unused = ["-http01", "-https01", "-tlsalpn01", "-defaultIPv6"].flatMap((flag) => [
      flag,
      "",
    ]);
    const own = ["-dns01", `127.0.0.${last}:53`, "-management", `127.0.0.${last}:8055`];
    host.start(["pebble-challtestsrv", ...own, "-defaultIPv4", `198.51.100.${last}`, ...unused]);
  }
  const file = host.file("resolv.conf", "nameserver 127.0.0.2\nsearch office.test\n");
  const script = 'mount --bind "$0" /etc/resolv.conf && exec "$@"';
  const cluster = await Cluster.start(
    host.withOrchctl("unshare", "-m", "sh", "-c", script, file, process.execPath, ORCHCTL),
  );
  await cluster.apply(
    [
      task("client", { image: "busybox", command: IDLE, restartPolicy: "Always" }),
      service("any", { ports: [{ port: 80 }] }),
    ],
    "--wait",
  );
  const inClient = (...argv) => cluster.ctl("exec", "client", "--", ...argv);
  const lookUp = () => inClient("nslookup", "-type=A", "example.com.");
  expect(await inClient("cat", "/etc/resolv.conf")).toMatch(/^search default.svc.* office.test$/m);
  expect(await lookUp()).toContain("198.51.100.2");
  writeFileSync(file, "nameserver 127.0.0.3\n");
  expect(await lookUp()).toContain("198.51.100.3");
});

test("of two addresses, a server's node takes the one that it advertises", async () => {
  const host = await lab.host("h2");
  await host.run("ip", "address", "add", "198.51.100.9/24", "dev", "eth0");
  const flags = ["--listen", "0.0.0.0:7443", "--advertise", "https://198.51.100.9:7443"];
  const { dataDir } = await new Daemon("server", host, flags).start();
  const env = { ORCHCTL_CONFIG: `${dataDir}/admin.kubeconfig` };
  await expect
    .poll(() => host.orchctl(["get", "nodes", "-o", "wide"], { env }).output())
    .toContain("198.51.100.9");
});

test.each(["SIGINT", "SIGKILL"])(
  "run --local serves an Ingress on both kinds of address, until %s",
  async (signal) => {
    const host = await lab.host(signal.toLowerCase());
    host.file("www/index.html", "up");
    const command = [
      "timeout",
      "60",
      "busybox",
      "httpd",
      "-f",
      "-p",
      "8080",
      "-h",
      `${host.folder}/www`,
    ];
    const objects = [
      task("web", { command, restartPolicy: "Always" }, { labels: { app: "web" } }),
      service("web", { ports: [{ port: 8080 }] }),
      ingress("web", "a.test", 8080),
    ];
    const input = objects.map((each) => JSON.stringify(each)).join("\n---\n");
    const run = host.orchctl(["run", "--local", "-f", "-"], { input });
    const visit = (address) =>
      host.run("busybox", "wget", "-qO-", "--header", "Host: a.test", `http://${address}/`);
    expect(await until("it serves", () => visit("127.0.0.1"))).toBe("up");
    expect(await visit("[::1]")).toBe("up");
    await run.stop(signal);
    await expect.poll(() => visit("127.0.0.1").catch(String)).toContain("refused");
  },
);
