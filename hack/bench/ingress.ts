import { setTimeout as delay } from "node:timers/promises";
import { issueCertificate, makeAuthority } from "../../api/server/https/issue.ts";
import { type Heartbeat, HEARTBEATS_PATH } from "../../api/wire/node-calls.ts";
import { until } from "../lab/child.ts";
import { Cluster } from "../lab/cluster.ts";
import { edgePidOf } from "../lab/edge.ts";
import type { Host } from "../lab/host.ts";
import type { Lab } from "../lab/lab.ts";
import { ingress as ingressTo, loopbackService, secret } from "../lab/manifests.ts";
import { Needs } from "../needs.ts";
import { type Bench, memoryOf, report, verdict } from "./measure.ts";

const NEEDS = [Needs.root, Needs.ip, Needs.nginx, Needs.caddy, Needs.wrk];
const BACKEND_PORT = 8000;
/** Each proxy serves plain HTTP on its port, and TLS on the next. */
const PORTS = { orchctl: 8010, Caddy: 8020, nginx: 8030 };
const WARM_UP_SECONDS = 3;
const SECONDS = 10;
const SOAK_MINUTES = 10;

interface Site {
  host: Host;
  cluster: Cluster;
  cert: string;
  key: string;
}

function startNginx(host: Host, name: string, http: string): void {
  const config = `daemon off; master_process off; pid ${host.folder}/${name}.pid;
    events { worker_connections 8192; }
    http { access_log off; keepalive_requests 1000000; ${http} }`;
  host.start(["nginx", "-e", "stderr", "-c", host.file(`${name}.conf`, config)]);
}

/** An nginx that answers with 1 kB, and a cluster with an Ingress in front of it. */
async function startSite(lab: Lab): Promise<Site> {
  const host = await lab.host("h1");
  const pem = await issueCertificate(
    await makeAuthority(Date.now()),
    ["localhost"],
    Date.now(),
    86_400_000,
  );
  startNginx(
    host,
    "backend",
    `server { listen ${BACKEND_PORT} backlog=4096; return 200 "${"x".repeat(1000)}"; }`,
  );
  const cluster = await Cluster.start(host, {
    flags: [
      "--ingress-http",
      `127.0.0.1:${PORTS.orchctl}`,
      "--ingress-https",
      `127.0.0.1:${PORTS.orchctl + 1}`,
    ],
  });
  await cluster.apply(
    [
      secret("site", { "tls.crt": pem.cert, "tls.key": pem.key }),
      ...loopbackService("site", BACKEND_PORT),
      ingressTo("site", "localhost", 80, { tls: [{ secretName: "site" }] }),
    ],
    "--wait",
  );
  return {
    host,
    cluster,
    cert: host.file("tls.crt", pem.cert),
    key: host.file("tls.key", pem.key),
  };
}

function startBaselines({ host, cert, key }: Site): void {
  const upstream = `127.0.0.1:${BACKEND_PORT}`;
  startNginx(
    host,
    "proxy",
    `upstream site { server ${upstream}; keepalive 1024; keepalive_requests 1000000; }
     server {
       listen ${PORTS.nginx} backlog=4096; listen ${PORTS.nginx + 1} ssl backlog=4096;
       ssl_certificate ${cert}; ssl_certificate_key ${key}; ssl_protocols TLSv1.3;
       location / { proxy_pass http://site; proxy_http_version 1.1; proxy_set_header Connection ""; }
     }`,
  );
  const caddyfile = `{
      admin off
      auto_https off
    }
    http://localhost:${PORTS.Caddy} {
      reverse_proxy ${upstream}
    }
    https://localhost:${PORTS.Caddy + 1} {
      tls ${cert} ${key}
      reverse_proxy ${upstream}
    }\n`;
  host.start([
    "caddy",
    "run",
    "--adapter",
    "caddyfile",
    "--config",
    host.file("Caddyfile", caddyfile),
  ]);
}

async function load(
  host: Host,
  url: string,
  connections: number,
  seconds: number,
): Promise<{ rate: number; p99: number; errors: string }> {
  const flags = ["-t1", `-c${connections}`, `-d${seconds}s`, "--timeout", "10s", "--latency"];
  const printed = await host.run("wrk", ...flags, url);
  const [, p99 = "", unit = ""] = /99%\s+([\d.]+)(\w+)/.exec(printed) ?? [];
  return {
    rate: Number(/Requests\/sec:\s+([\d.]+)/.exec(printed)?.[1]),
    p99: Number(p99) * ({ us: 0.001, ms: 1 }[unit] ?? 1000),
    errors: printed.match(/Socket errors.*|Non-2xx.*/g)?.join("; ") ?? "",
  };
}

function urlOf(port: number, scheme: string): string {
  return `${scheme}://localhost:${scheme === "https" ? port + 1 : port}/`;
}

/** wrk, the proxy and the backend share the machine. */
export const ingress: Bench = {
  needs: NEEDS,
  async run(lab, rounds) {
    const site = await startSite(lab);
    const { host } = site;
    startBaselines(site);
    for (const port of Object.values(PORTS)) {
      await until("it serves", () => load(host, urlOf(port, "https"), 32, WARM_UP_SECONDS));
    }
    for (const [scheme, connections] of [
      ["http", 32],
      ["http", 1000],
      ["https", 32],
      ["https", 1000],
    ] as const) {
      console.log(` ${scheme}, ${connections} connections`);
      const samples: { name: string; rate: number; p99: number }[] = [];
      for (let round = 0; round < rounds; round++) {
        for (const [name, port] of Object.entries(PORTS)) {
          const { errors, ...sample } = await load(host, urlOf(port, scheme), connections, SECONDS);
          if (errors !== "") console.log(`  ${name} had failures: ${errors}`);
          samples.push({ name, ...sample });
        }
      }
      const ratioOf = (figure: "rate" | "p99", unit: string): number => {
        const [ours = NaN, caddy = NaN] = Object.keys(PORTS).map((name) =>
          report(
            name,
            samples.filter((each) => each.name === name).map((each) => each[figure]),
            unit,
          ),
        );
        return ours / caddy;
      };
      verdict("share of Caddy's requests", ratioOf("rate", "a second"), { atLeast: 0.8 });
      verdict("times Caddy's p99", ratioOf("p99", "ms at p99"), { atMost: 2 });
    }
  },
};

/** What the edge adds when idle, and then its memory and the node's heartbeats under steady load. */
export const ingressSoak: Bench = {
  needs: NEEDS,
  async run(lab) {
    const { host, cluster } = await startSite(lab);
    const edge = { process: { pid: await edgePidOf(cluster.server) } };
    await load(host, urlOf(PORTS.orchctl, "https"), 1, 1);
    await delay(60_000);
    verdict("MB resident, the edge when idle", memoryOf(edge), { atMost: 60 });

    const loading = load(host, urlOf(PORTS.orchctl, "https"), 100, SOAK_MINUTES * 60);
    const memory: number[] = [];
    let longestSilence = 0;
    for (let tick = 1; tick <= SOAK_MINUTES * 60 * 4; tick++) {
      await delay(250);
      const { items } = await cluster.client.request<{ items: Heartbeat[] }>({
        method: "GET",
        path: HEARTBEATS_PATH,
      });
      longestSilence = Math.max(longestSilence, items[0]?.silentMs ?? NaN);
      if (tick % (60 * 4) === 0) memory.push(memoryOf(edge));
    }
    const { rate, errors } = await loading;
    report(`TLS requests${errors && `, with ${errors}`}`, [rate], "a second");
    console.log(`  MB resident, minute by minute: ${memory.map(Math.round).join(" ")}`);
    const half = memory[SOAK_MINUTES / 2 - 1] ?? NaN;
    verdict("memory at the end, against half way", (memory.at(-1) ?? NaN) / half, { atMost: 1.1 });
    verdict(
      "longest time since a heartbeat, of which one is due every 2 s",
      longestSilence / 1000,
      { atMost: 2.2 },
    );
  },
};
