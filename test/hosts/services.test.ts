import { readdirSync, readFileSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { formCluster, startMachines } from "../../hack/lab/fleet.ts";
import { send } from "../support/http.ts";
import { daemonSet, deployment, IDLE, service, task, until, useLab, WEB } from "../support/lab.ts";

let lab, machines, cluster, agents, ingressPort;

const on = (name) => ({ nodeSelector: { "kubernetes.io/hostname": name } });
const probe = { readinessProbe: { httpGet: { port: 8080 }, periodSeconds: 1 } };
const inClient = (script) =>
  cluster.ctl("exec", "client", "--", "timeout", "5", "sh", "-c", script);
const fetchFromClient = (url) => until(`${url} answers`, () => inClient(`wget -qO- ${url}`));
const readyOf = async (app) =>
  (await cluster.tasks(`app=${app}`)).filter(
    ({ status, metadata }) => status.ready && !metadata.deletionTimestamp,
  );

/** Gives the enclosing `describe` three machines of its own, with a client on the first. */
function useFleet() {
  const own = useLab();
  beforeAll(async () => {
    lab = own;
    machines = await startMachines(lab, 3);
    ({ cluster, agents } = await formCluster(machines));
    ingressPort = await machines[0].host.forward(80);
    await cluster.apply(
      task("client", { image: "busybox", command: IDLE, restartPolicy: "Always", ...on("h1") }),
      "--wait",
    );
  });
}

describe("a database on another node", () => {
  useFleet();
  const db = (version) =>
    deployment(
      "db",
      {
        image: "busybox",
        env: { VERSION: version },
        command: `test -e /www/index.html || echo "born as $(hostname) in $VERSION" >/www/index.html; ${WEB}`,
        volumeMounts: [{ name: "data", mountPath: "/www" }],
        ...probe,
        ...on("h2"),
      },
      { stableHostnames: true, slotVolumes: [{ name: "data" }] },
    );
  const data = "born as db-0 in v1";

  test("is reached by name, and keeps its data until its Volume is deleted", async () => {
    await cluster.apply(
      [db("v1"), service("db", { ports: [{ port: 5432, targetPort: 8080 }] })],
      "--wait",
    );
    for (const name of ["db", "db.default", "db.default.svc.cluster.local"]) {
      expect(await fetchFromClient(`http://${name}:5432/`)).toBe(data);
    }
    expect(await fetchFromClient("http://db-0.db:8080/")).toBe(data);

    // An update, in which two tasks never run together.
    await cluster.apply(db("v2"), "--wait");
    const events = await machines[1].docker.run(
      "events",
      "--since",
      "0",
      "--until",
      String(Date.now() / 1000),
      "--filter",
      "event=start",
      "--filter",
      "event=die",
      "--format",
      "{{.Action}}",
    );
    expect(events.split("\n")).toEqual(["start", "die", "start"]);
    expect(await fetchFromClient("http://db:5432/")).toBe(data);

    // A restart of both agents, which an open connection survives.
    const script =
      "(printf 'GET / HTTP/1.0\\r\\n'; touch /tmp/open; until [ -e /tmp/go ]; do sleep 0.1; done; printf '\\r\\n'; sleep 1) | nc db 5432 >/tmp/answer";
    await inClient(`setsid sh -c "${script}" >/dev/null 2>&1 &`);
    await until("the connection is open", async () =>
      (await inClient("netstat -tn")).includes(":5432"),
    );
    await Promise.all([agents.h1.restart("SIGKILL"), agents.h2.restart("SIGKILL")]);
    await until(
      "the client is back",
      async () => (await inClient("touch /tmp/go && echo yes")) === "yes",
    );
    await expect.poll(() => inClient("cat /tmp/answer")).toContain(data);

    // A restart of Docker.
    const [before] = await readyOf("db");
    await machines[1].docker.stop();
    await machines[1].docker.start();
    await cluster.task(
      before.metadata.name,
      ({ status }) => status.ready && status.attempts > before.status.attempts,
    );
    expect(await fetchFromClient("http://db:5432/")).toBe(data);

    // The data outlives the Deployment, and is not erased while it is in use.
    const volumes = `${agents.h2.dataDir}/agent/volumes`;
    await cluster.ctl("delete", "deployment/db");
    await cluster.apply(db("v3"), "--wait");
    expect(await fetchFromClient("http://db:5432/")).toBe(data);

    const { code, stderr } = await cluster.try("delete", "volume/data-db-0", "--timeout", "1500ms");
    expect([code, stderr]).toEqual([1, expect.stringContaining("once no task uses it")]);
    expect(readFileSync(`${volumes}/${readdirSync(volumes)[0]}/index.html`, "utf8")).toContain(
      data,
    );
    await cluster.ctl("delete", "deployment/db");
    await cluster.ctl("wait", "volume/data-db-0", "--for", "delete");
    expect(readdirSync(volumes)).toEqual([]);
  }, 300_000);
});

describe("a Service over every node", () => {
  useFleet();
  const UDP_ECHO = `const s = require("dgram").createSocket("udp4"); s.on("message", (m, r) => s.send("heard " + m, r.port, r.address)).bind(5353)`;
  const UDP_ASK = `const s = require("dgram").createSocket("udp4"); s.on("message", (m) => { console.log(String(m)); process.exit() }).send("ping", 53000, process.argv[1]); setTimeout(process.exit, 500, 1)`;
  let nodePort;

  beforeAll(async () => {
    await cluster.apply(
      [
        daemonSet("who", {
          image: "busybox",
          env: { NODE: "${{ task.node }}" },
          command: `echo $NODE >/www/index.html; ${WEB}`,
          ports: [{ name: "http", containerPort: 8080 }],
          ...probe,
        }),
        service("who", { type: "NodePort", ports: [{ port: 80, targetPort: "http" }] }),
        service("balanced", {
          type: "LoadBalancer",
          selector: { app: "who" },
          ports: [{ port: 8099, targetPort: 8080 }],
        }),
        service("each", { clusterIP: "None", selector: { app: "who" } }),
        service("nobody", { ports: [{ port: 80 }] }),
      ],
      "--wait",
    );
    nodePort = (await cluster.json("get", "service/who")).spec.ports[0].nodePort;
    await fetchFromClient("http://who/");
  });

  const distinct = (text) =>
    [...new Set(text.split("\n"))].toSorted((a: string, b: string) => a.localeCompare(b));
  const everyNode = ["h1", "h2", "h3"];
  const sixTimes = (url) => `for i in 1 2 3 4 5 6; do timeout 2 busybox wget -qO- ${url}; done`;

  test("spreads connections over them all, a task's own included", async () => {
    await expect
      .poll(async () => distinct(await inClient(sixTimes("http://who/"))))
      .toEqual(everyNode);
    expect(
      distinct(
        await cluster.ctl("exec", "daemonset/who", "--", "sh", "-c", sixTimes("http://who/")),
      ),
    ).toEqual(everyNode);
  });

  test("answers on a node port, on its own port as a LoadBalancer, and on localhost", async () => {
    const [h1, , h3] = machines.map(({ host }) => host);
    for (const url of [
      `http://${h3.address}:${nodePort}/`,
      `http://${h3.address}:8099/`,
      `http://127.0.0.1:${nodePort}/`,
    ]) {
      await expect
        .poll(async () => distinct(await h1.run("sh", "-c", sixTimes(url))), { message: url })
        .toEqual(everyNode);
    }
  });

  test("gives its tasks' own addresses if it is headless", async () => {
    const addresses = (await readyOf("who")).map(({ status }) => status.address);
    const answer = await inClient("nslookup -type=a each.default.svc.cluster.local");
    expect(addresses.filter((address) => answer.includes(address))).toHaveLength(3);
    expect(await fetchFromClient("http://each:8080/")).toMatch(/^h\d$/);
  });

  test("refuses at once if it has no ready task", async () => {
    expect(await inClient("wget -qO- http://nobody/ 2>&1 || true")).toContain("Connection refused");
  });

  test("carries UDP", async () => {
    await cluster.apply(
      [
        deployment("udp", { command: [process.execPath, "-e", UDP_ECHO], ...on("h3") }),
        service("udp", { ports: [{ port: 53000, targetPort: 5353, protocol: "UDP" }] }),
      ],
      "--wait",
    );
    const { clusterIP } = (await cluster.json("get", "service/udp")).spec;
    expect(
      await until("it answers", () =>
        machines[1].host.run(process.execPath, "-e", UDP_ASK, clusterIP),
      ),
    ).toBe("heard ping");
    await cluster.ctl("delete", "deployment/udp");
  });

  test("comes back after its rules and devices are flushed, and other rules are left alone", async () => {
    const { host } = machines[0];
    const table = /orchctl_\w+/.exec(await host.run("nft", "list", "tables"))[0];
    await host.run(
      "sh",
      "-c",
      `nft add table ip mine; nft delete table ip ${table}; iptables -F DOCKER-USER; ip link delete orchv${table.slice(8)}`,
    );
    await expect
      .poll(async () => distinct(await inClient(sixTimes("http://who/"))), { timeout: 90_000 })
      .toEqual(everyNode);
    expect(await host.run("nft", "list", "tables")).toContain("table ip mine");
  });

  test("takes nothing from a machine that is not a node", async () => {
    const outsider = await lab.host("out");
    const { host } = machines[2];
    const { address } = (await readyOf("who")).find(
      ({ status }) => status.nodeName === "h3",
    ).status;
    const tunnel = JSON.parse(await host.run("ip", "-json", "link", "show", "type", "vxlan"))[0];
    const reach = () =>
      outsider.start(["timeout", "1", "busybox", "wget", "-qO-", `http://${address}:8080/`]).done;

    await outsider.run("ip", "route", "add", address, "via", host.address);
    expect((await reach()).code).not.toBe(0);
    await outsider.run(
      "sh",
      "-c",
      `ip link add vx up type vxlan id 1 remote ${host.address} dstport 8473; ip route replace ${address} dev vx; ip neighbour add ${address} lladdr ${tunnel.address} dev vx`,
    );
    // The nodes probe each other through the tunnel meanwhile, so only the outsider's packets count.
    await host.run(
      "nft",
      `add table ip spy; add chain ip spy in { type filter hook prerouting priority -500; }; add rule ip spy in iifname ${tunnel.ifname} ip saddr ${outsider.address} counter`,
    );
    await reach();
    expect(await host.run("nft", "list", "table", "ip", "spy")).toContain("counter packets 0 ");
    expect(
      await outsider.run("busybox", "wget", "-qO-", `http://${host.address}:${nodePort}/`),
    ).toMatch(/^h\d$/);
  });

  test("follows its nodes' labels as a DaemonSet", async () => {
    await cluster.apply(daemonSet("edge", { image: "busybox", command: WEB }), "--wait");
    await cluster.ctl("label", "node", "h2", "edge=yes");
    await cluster.apply(
      daemonSet("edge", { image: "busybox", command: WEB, nodeSelector: { edge: "yes" } }),
      "--wait",
    );
    const nodes = async () =>
      (await cluster.tasks("app=edge")).map(({ status }) => status.nodeName);
    await expect.poll(nodes).toEqual(["h2"]);
    await cluster.ctl("label", "node", "h3", "edge=yes");
    await cluster.ctl("label", "node", "h2", "edge-");
    await expect.poll(nodes).toEqual(["h3"]);
    await cluster.ctl("delete", "daemonset/edge", "--wait=false");
  });

  test("manifests/web.yaml serves its page under its host name", async () => {
    await cluster.ctl("apply", "-f", `${import.meta.dirname}/../../manifests/web.yaml`, "--wait");
    await expect
      .poll(
        async () =>
          (await send(`http://127.0.0.1:${ingressPort}/`, { headers: { host: "web.example.com" } }))
            .text,
      )
      .toBe("Hello from orchctl");
  });
});

describe("uninstall", () => {
  useFleet();

  test("leaves none of the agent's rules, devices or containers", async () => {
    const { host, docker } = machines[2];
    await cluster.apply(
      [
        deployment("left", { image: "busybox", command: WEB, ...probe, ...on("h3") }),
        service("left", { type: "NodePort", ports: [{ port: 80, targetPort: 8080 }] }),
      ],
      "--wait",
    );
    await fetchFromClient("http://left/");
    await agents.h3.stop();
    await host.orchctl(["uninstall", "agent", "--data-dir", agents.h3.dataDir]).output();
    expect(
      await host.run(
        "sh",
        "-c",
        "nft list tables; iptables -S; ip link; ip route; docker network ls",
      ),
    ).not.toMatch(/orch/);
    expect(await docker.containers("--all")).toEqual([]);
  });
});
