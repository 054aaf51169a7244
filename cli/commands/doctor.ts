import { once } from "node:events";
import { existsSync, statfsSync } from "node:fs";
import type { IncomingMessage } from "node:http";
import { get } from "node:https";
import { dirname } from "node:path";
import { TLSSocket } from "node:tls";
import type { Command } from "commander";
import { type Access, findAccess } from "../../api/client/kubeconfig.ts";
import { Nodes, type ReservedPort } from "../../api/objects/node.ts";
import { formatBytes, formatDuration } from "../../api/schema/units.ts";
import { Engine } from "../../controllers/node/runtime/docker/engine.ts";
import { systemClock } from "../../system/clock.ts";
import { messageOf } from "../../system/errors.ts";
import { unsafeCast } from "../../system/json.ts";
import { checkBackups } from "../doctor/backups.ts";
import { checkHttps } from "../doctor/certificates.ts";
import { type Finding, finding } from "../doctor/finding.ts";
import { checkFirewall, checkNames } from "../doctor/network.ts";
import { checkNodes } from "../doctor/nodes.ts";
import { failure } from "../exit.ts";
import { type ClusterFlags, withCluster } from "../flags.ts";
import { askAgent, usedDataDir } from "../daemon/agent-socket.ts";
import { withDataDir } from "../store-flags.ts";
import { oneLine, paint, printRaw } from "../output/terminal.ts";
import { sessionWith } from "../session.ts";

const MAX_SKEW_MS = 30_000;
const LOW_DISK_BYTES = 2 ** 30;

export function define(command: Command): void {
  withCluster(withDataDir(command)).action(async (flags: ClusterFlags & { dataDir?: string }) => {
    const dataDir = usedDataDir(flags.dataDir);
    const agent = await askAgent<{
      node: string;
      connected: boolean;
      servers: string[];
      ca: string;
      ports?: ReservedPort[];
    }>(dataDir, "/status");
    const access = findAccess(flags.kubeconfig);
    const servers = flags.server ?? access?.servers ?? agent?.servers ?? [];
    const findings = [
      ...(await docker()),
      disk(dataDir),
      ...(agent === undefined
        ? []
        : [
            finding(
              "agent",
              agent.connected ? "ok" : "fail",
              agent.connected
                ? `node ${agent.node} is connected`
                : `node ${agent.node} is cut off. Check its --server, and the firewall on the way there.`,
            ),
          ]),
      ...(servers.length === 0
        ? [
            finding(
              "server",
              "fail",
              "no cluster is configured and no agent is running. Start `orchctl server`, or pass --kubeconfig or --server.",
            ),
          ]
        : []),
      ...(await Promise.all(servers.map((url) => server(url, access?.ca ?? agent?.ca)))).flat(),
      ...(access === undefined ? [] : await cluster(access, flags)),
      ...(await checkFirewall(agent?.ports ?? [])),
    ];
    for (const { check, verdict, text } of findings) {
      printRaw(
        `${paint(process.stdout, ({ ok: "green", warn: "yellow", fail: "red" } as const)[verdict], verdict.padEnd(5))}${check.padEnd(13)}${oneLine(text)}`,
      );
    }
    if (findings.some(({ verdict }) => verdict === "fail")) throw failure();
  });
}

async function docker(): Promise<Finding[]> {
  try {
    const engine = new Engine(systemClock);
    const { Version } = await engine.call((client) => client.version(), 5000);
    return [finding("docker", "ok", `Docker ${Version} answers`), ...(await checkNames(engine))];
  } catch (error) {
    const text = `${messageOf(error)} Until then, only process tasks run here.`;
    return [finding("docker", process.env["DOCKER_HOST"] ? "fail" : "warn", text)];
  }
}

function disk(dataDir: string): Finding {
  if (!existsSync(dataDir)) return disk(dirname(dataDir));
  const { bavail, blocks, bsize } = statfsSync(dataDir);
  const text = `${formatBytes(bavail * bsize)} free in ${dataDir}`;
  if (bavail * bsize >= LOW_DISK_BYTES && bavail / blocks >= 0.05) {
    return finding("disk", "ok", text);
  }
  return finding(
    "disk",
    bavail * bsize < LOW_DISK_BYTES / 10 ? "fail" : "warn",
    `only ${text}. Free some, lower keepRuns, or run \`docker image prune\`.`,
  );
}

/** Asks a health route, and sends no credential, so it can look at a server that it does not trust. */
async function server(url: string, ca: string | undefined): Promise<Finding[]> {
  let response: IncomingMessage;
  try {
    [response] = unsafeCast<[IncomingMessage]>(
      await once(
        get(`${url}/readyz`, {
          ca,
          rejectUnauthorized: false,
          agent: false,
          signal: AbortSignal.timeout(8000),
        }),
        "response",
      ),
    );
  } catch (error) {
    return [
      finding(
        "server",
        "fail",
        `${url} cannot be reached: ${messageOf(error)}. Start it, with a --listen address that this machine can reach, and open that port.`,
      ),
    ];
  }
  const { socket, statusCode, headers } = response;
  const now = Date.parse(headers.date ?? "");
  const left =
    socket instanceof TLSSocket ? Date.parse(socket.getPeerCertificate().valid_to) - now : 0;
  const distrust =
    ca !== undefined && socket instanceof TLSSocket && !socket.authorized
      ? String(socket.authorizationError)
      : undefined;
  const skew = Math.abs(Date.now() - now);
  response.destroy();
  let remedy = "Get a kubeconfig or join token from this cluster.";
  if (distrust?.includes("ALTNAME")) remedy = "Start the server with --tls-san for that name.";
  else if (distrust?.includes("CERT_") && skew > MAX_SKEW_MS) remedy = "Mend the clocks.";
  return [
    statusCode === 200
      ? finding("server", "ok", `${url} is ready`)
      : finding(
          "server",
          "fail",
          `${url} answers, but cannot reach its store. Check etcd with \`etcdctl endpoint health\`.`,
        ),
    distrust === undefined && left > 0
      ? finding("certificate", "ok", `valid for ${formatDuration(left)}, and renewed by the server`)
      : finding(
          "certificate",
          "fail",
          `that of ${url} is not accepted: ${distrust ?? "it has expired"}. ${remedy}`,
        ),
    skew <= MAX_SKEW_MS
      ? finding("clock", "ok", "agrees with the server's")
      : finding(
          "clock",
          "warn",
          `is ${formatDuration(skew)} off the server's. Run \`timedatectl set-ntp true\` on both.`,
        ),
  ];
}

async function cluster(access: Access, flags: ClusterFlags): Promise<Finding[]> {
  try {
    const { client } = sessionWith(access, flags);
    const { items } = await client.list(Nodes);
    return [
      ...checkNodes(items),
      ...(await checkHttps(client, Date.now())),
      ...(await checkBackups(client)),
    ];
  } catch (error) {
    return [finding("nodes", "warn", `cannot be listed: ${messageOf(error)}`)];
  }
}
