import { readFileSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { formCluster, startMachines } from "../../hack/lab/fleet.ts";
import { send } from "../support/http.ts";
import {
  Cluster,
  Docker,
  deployment,
  IDLE,
  ingress,
  service,
  task,
  until,
  useLab,
  WEB,
} from "../support/lab.ts";
import { causeOf } from "../support/why.ts";

const on = (name) => ({ nodeSelector: { "kubernetes.io/hostname": name } });
const lasting = { restartPolicy: "Always" };
const probe = { readinessProbe: { httpGet: { port: 8080 }, periodSeconds: 1 } };

/** Two nodes, with a client on the first and a web server on the second. */
async function startPair(lab, command = WEB) {
  const machines = await startMachines(lab, 2);
  const { cluster, agents } = await formCluster(machines);
  await cluster.apply(
    [
      task("client", { image: "busybox", command: IDLE, ...lasting, ...on("h1") }),
      deployment("web", { image: "busybox", command, ...probe, ...on("h2") }),
      service("web", { ports: [{ port: 80, targetPort: 8080 }] }),
      ingress("web", "a.test", 80),
    ],
    "--wait",
  );
  const port = await machines[0].host.forward(80);
  return {
    machines,
    cluster,
    agents,
    inClient: (script) => cluster.ctl("exec", "client", "--", "timeout", "5", "sh", "-c", script),
    visit: (path = "/") => send(`http://127.0.0.1:${port}${path}`, { headers: { host: "a.test" } }),
  };
}

describe("between two nodes", () => {
  const lab = useLab();
  let machines, cluster, agents, inClient, visit;
  beforeAll(async () => {
    const scripts = `mkdir /www/cgi-bin; cd /www/cgi-bin
printf '#!/bin/sh\\necho; echo $REMOTE_ADDR' >who
printf '#!/bin/sh\\ntouch /tmp/asked; sleep 600' >hang
chmod +x *`;
    ({ machines, cluster, agents, inClient, visit } = await startPair(lab, `${scripts}; ${WEB}`));
  }, 240_000);

  test("names resolve while the agent is dead", async () => {
    const { containerID } = (await cluster.task("client")).status;
    await agents.h1.stop("SIGKILL");
    try {
      expect(await machines[0].docker.run("exec", containerID, "wget", "-qO-", "http://web/")).toBe(
        "from the image",
      );
      expect((await visit()).text).toBe("from the image\n");
    } finally {
      await agents.h1.start();
      await until("the node answers again", () => inClient("echo yes"));
    }
  });

  test("a named port has an SRV record", async () => {
    await cluster.apply(
      service("named", { selector: { app: "web" }, ports: [{ name: "http", port: 81 }] }),
      "--wait",
    );
    expect(
      await inClient("nslookup -type=SRV _http._tcp.named.default.svc.cluster.local"),
    ).toContain("81 named.default.svc.cluster.local");
  });

  test("with externalTrafficPolicy Local, a task sees its client's address", async () => {
    const ports = [{ port: 80, targetPort: 8080, nodePort: 30_080 }];
    await cluster.apply(
      service("local", {
        selector: { app: "web" },
        type: "NodePort",
        externalTrafficPolicy: "Local",
        ports,
      }),
      "--wait",
    );
    const outsider = await lab.host("outsider");
    const who = ({ host }) =>
      outsider.run("busybox", "wget", "-qO-", `http://${host.address}:30080/cgi-bin/who`);
    expect(await who(machines[1])).toContain(outsider.address);
    await expect(who(machines[0])).rejects.toThrow("refused");
    expect(await inClient("wget -qO- http://local/")).toBe("from the image");
  });

  test("a steady UDP sender reaches the task that replaces its first", async () => {
    const serve = `const socket = require("dgram").createSocket("udp4").bind(+process.argv[1]);
      socket.on("message", (_, from) => socket.send("from " + process.argv[1], from.port, from.address));`;
    const listener = (port) =>
      deployment("udp", {
        command: [process.execPath, "-e", serve, String(port)],
        ports: [{ name: "echo", containerPort: port, protocol: "UDP" }],
        ...on("h2"),
      });
    const ports = [{ port: 53, targetPort: "echo", protocol: "UDP" }];
    await cluster.apply([listener(5301), service("udp", { ports })], "--wait");
    const { clusterIP } = (await cluster.json("get", "service/udp")).spec;
    const sender = machines[0].host.start([
      process.execPath,
      "-e",
      `const socket = require("dgram").createSocket("udp4").on("message", (data) => console.log(String(data)));
       setInterval(() => socket.send("ping", 53, "${clusterIP}"), 100);`,
    ]);
    await sender.printed(/from 5301/);
    await cluster.apply(listener(5302), "--wait");
    await expect.poll(() => sender.stdout).toContain("from 5302");
    await sender.stop();
  });

  test("a blocked tunnel is reported by doctor and why", async () => {
    const { host } = machines[1];
    const rule = ["INPUT", "-p", "udp", "--dport", "8473", "-j", "DROP"];
    await host.run("iptables", "-I", ...rule);
    const why = await causeOf(cluster, "service/web", "PeersUnreachable");
    expect(why.chain.at(-1).message).toContain(`h2 at ${host.address}, by UDP port 8473`);
    expect(await cluster.try("doctor")).toMatchObject({
      code: 1,
      stdout: expect.stringMatching(/fail +network/),
    });
    await host.run("iptables", "-D", ...rule);
    await causeOf(cluster, "service/web", "Ready");
  });

  test("a node's address follows its machine's", async () => {
    const { host } = machines[1];
    await host.run(
      "sh",
      "-c",
      `ip address del ${host.address}/24 dev eth0; ip address add 192.0.2.99/24 dev eth0`,
    );
    await expect.poll(() => cluster.ctl("get", "node/h2", "-o", "wide")).toContain("192.0.2.99");
    expect(await until("traffic flows again", () => inClient("wget -qO- http://web/"))).toBe(
      "from the image",
    );
  });

  test("a Service's only task still gets requests when its agent has long been dead", async () => {
    const webTask = async () => (await cluster.json("get", "tasks", "-l", "app=web")).items[0];
    const { metadata, status: before } = await webTask();
    await agents.h2.stop("SIGKILL");
    try {
      const { status } = await cluster.task(
        metadata.name,
        (each) => each.status.reason === "NodeLost",
      );
      expect(status.message).toContain("no other node can take it");
      expect(await inClient("wget -qO- http://web/")).toBe("from the image");
      expect((await visit()).text).toBe("from the image\n");
    } finally {
      await agents.h2.start();
    }
    const { status } = await cluster.task(metadata.name, (each) => each.status.ready);
    expect(status.containerID).toBe(before.containerID);
  });

  test("a node that joins again is reached in its new subnet", async () => {
    await agents.h2.stop();
    await cluster.ctl("delete", "node/h2");
    agents.h2.flags.push("--token", await cluster.ctl("token", "create"));
    await agents.h2.start();
    await cluster.awaitNode("h2");
    const { podCIDR } = (await cluster.json("get", "node/h2")).spec;
    await expect
      .poll(async () => (await cluster.tasks("app=web")).map(({ status }) => status.address))
      .toEqual([expect.stringContaining(podCIDR.replace("0/24", ""))]);
    expect(await until("traffic flows again", () => inClient("wget -qO- http://web/"))).toBe(
      "from the image",
    );
  });

  test("a request to a task on a lost node ends when the task is given up", async () => {
    await until("the Ingress serves", async () => (await visit()).status === 200);
    const hanging = visit("/cgi-bin/hang");
    await until("it has arrived", () =>
      cluster.ctl("exec", "deployment/web", "--", "ls", "/tmp/asked"),
    );
    await lab.setLink(machines[1].host, "cut");
    await cluster.ctl("scale", "deployment/web", "--replicas=0");
    expect((await hanging).status).toBe(503);
  });
});

describe("after the loss of the server alone", () => {
  const lab = useLab();

  test("a node follows the restored cluster to another machine, and restarts nothing", async () => {
    const { machines, cluster, agents } = await startPair(lab);
    const [before] = await cluster.tasks("app=web");
    const spare = await lab.host("spare");
    const [file, dataDir] = [`${spare.folder}/cluster.backup`, `${spare.folder}/restored`];
    await cluster.ctl("backup", file);
    await cluster.server.stop("SIGKILL");
    await lab.setLink(machines[0].host, "cut");

    await Docker.on(spare);
    await spare.orchctl(["restore", file, "--data-dir", dataDir]).output();
    const restored = await Cluster.start(spare, { dataDir });
    await restored.ctl("delete", "node/h1");
    agents.h2.flags.splice(1, 1, restored.url);
    agents.h2.flags.push("--token", await restored.ctl("token", "create"));
    await agents.h2.restart();

    const site = `http://127.0.0.1:${await spare.forward(80)}`;
    const visit = () => send(site, { headers: { host: "a.test" } });
    await until("the new machine serves the site", async () => (await visit()).status === 200);
    await until("the node answers", () => restored.ctl("exec", "deployment/web", "--", "id"));
    expect(await restored.tasks("app=web")).toMatchObject([
      { status: { containerID: before.status.containerID, attempts: 1 } },
    ]);
  });
});

describe("encryption", () => {
  const lab = useLab();
  let machines, cluster, agents, inClient, visit;
  beforeAll(async () => {
    ({ machines, cluster, agents, inClient, visit } = await startPair(
      lab,
      `head -c 2000000 /dev/zero >/www/large; ${WEB}`,
    ));
    machines[1].host.file("www/index.html", "from the host");
    const command = [
      "busybox",
      "httpd",
      "-f",
      "-p",
      "8081",
      "-h",
      `${machines[1].host.folder}/www`,
    ];
    await cluster.apply(
      [
        task("process", { command, ...lasting, ...on("h2") }, { labels: { app: "process" } }),
        service("process", { ports: [{ port: 80, targetPort: 8081 }] }),
      ],
      "--wait",
    );
  }, 240_000);

  /** What passes on the wire while a container, a process and the Ingress are used across it. */
  async function captured() {
    const { host } = machines[0];
    const file = `${host.folder}/capture`;
    const capture = host.start([
      "tcpdump",
      "-Z",
      "root",
      "-i",
      "eth0",
      "--immediate-mode",
      "-Uw",
      file,
    ]);
    await capture.printed(/listening on/);
    expect(await inClient("wget -qO- http://web/ http://process/")).toBe(
      "from the image\nfrom the host",
    );
    expect((await visit()).text).toBe("from the image\n");
    expect(await inClient("wget -qO- http://web/large | wc -c")).toBe("2000000");
    await capture.stop();
    return readFileSync(file, "latin1");
  }

  const isActive = async () =>
    (await cluster.json("get", "nodes")).items.map(
      ({ status }) => status.wireguard?.active === true,
    );

  test("can be turned on in a running cluster, and then nothing on the wire is readable", async () => {
    expect(await captured()).toMatch(/from the image.*from the host/s);
    expect((await cluster.try("token", "create")).stderr).toContain("--encrypt-network");
    expect((await cluster.try("doctor")).stdout).toContain("--encrypt-network");

    cluster.server.flags.push("--encrypt-network");
    await cluster.server.restart();
    await expect.poll(isActive).toEqual([true, true]);
    await until("the tunnel is up", () => inClient("wget -qO- http://web/"));
    const wire = await captured();
    expect(wire.length).toBeGreaterThan(100_000);
    expect(wire).not.toMatch(/from the|GET \//);
    expect(await machines[1].host.run("ip", "link")).not.toContain("orchv");
    expect((await cluster.try("doctor")).stdout).not.toContain("--encrypt-network");

    const key = readFileSync(`${agents.h2.dataDir}/agent/wireguard.key`, "utf8").trim();
    expect(await cluster.ctl("get", "nodes,secrets", "-A", "-o", "json")).not.toContain(key);
  });

  test("stays on through restarts without the flag, and carries traffic meanwhile", async () => {
    cluster.server.flags = cluster.server.flags.filter((flag) => flag !== "--encrypt-network");
    await agents.h2.stop("SIGKILL");
    await cluster.server.restart("SIGKILL");
    expect((await visit()).text).toBe("from the image\n");
    await agents.h2.start();
    await until("the node answers again", () => inClient("echo yes"));
    expect(await isActive()).toEqual([true, true]);
    expect(await captured()).not.toMatch(/from the|GET \//);
  });

  test("shuts a deleted node out", async () => {
    const [{ host: first }, { host: second }] = machines;
    const { address } = (await cluster.task("client")).status;
    const ping = async () =>
      (await second.start(["busybox", "ping", "-c1", "-W1", address]).done).code;
    expect(await ping()).toBe(0);
    await agents.h2.stop("SIGKILL");
    await cluster.ctl("delete", "node/h2");
    await expect.poll(ping).toBe(1);
    const [device] = /orchw\w+/.exec(await first.run("ip", "link"));
    expect(await first.run("wg", "show", device, "peers")).toBe("");
  });

  test("lets it in again with a new subnet, which the machine itself also sends from", async () => {
    agents.h2.flags.push("--token", await cluster.ctl("token", "create"));
    await agents.h2.start();
    await until("traffic flows again", () => inClient("wget -qO- http://web/"));
    const { address } = (await cluster.task("client")).status;
    expect(await machines[1].host.run("busybox", "ping", "-c1", "-W5", address)).toContain(
      "1 packets received",
    );
  });
});
