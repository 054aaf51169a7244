import type { Command } from "commander";
import { parse } from "yaml";
import type { Client } from "../../api/client/client.ts";
import { accessIn, ADMIN_KUBECONFIG, findAccess } from "../../api/client/kubeconfig.ts";
import { conditionOf } from "../../api/objects/meta.ts";
import { isNodeReady, type Node, Nodes } from "../../api/objects/node.ts";
import { VXLAN_PORT, WIREGUARD_PORT } from "../../api/objects/well-known.ts";
import type { Credential } from "../../api/wire/node-calls.ts";
import { isApiError } from "../../api/wire/status.ts";
import { formatHostPort } from "../../system/listen.ts";
import { readUnit, type Role, unitName, unitPath } from "../daemon/unit.ts";
import { encryptionAdvice } from "../doctor/nodes.ts";
import { failure, interruption } from "../exit.ts";
import { path } from "../flag-parsers.ts";
import { type ClusterFlags, withCluster } from "../flags.ts";
import { INSTALL_FOLDER } from "../machine/bundle.ts";
import { saveKubeconfig } from "../machine/kubeconfig.ts";
import {
  checkPackage,
  copyOrchctl,
  installPrograms,
  openPorts,
  survey,
  type Survey,
} from "../machine/prepare.ts";
import { Remote } from "../machine/remote.ts";
import { note, print } from "../output/terminal.ts";
import { openSession, sessionWith } from "../session.ts";
import { awaitObject, ifTimedOut, withDeadline } from "../watching.ts";

type Flags = ClusterFlags & { package?: string };

const API_PORT = 7443;
const NODE_PORTS = ["80/tcp", "443/tcp", `${VXLAN_PORT}/udp`, `${WIREGUARD_PORT}/udp`];
const READY_MS = 120_000;

export function define(command: Command): void {
  const subcommand = (name: string, description: string): Command =>
    command
      .command(name)
      .description(description)
      .argument("<user@host>", "as ssh takes it; root, or a user who may sudo without a password")
      .option(
        "--package <file>",
        "a tarball from `npm run package`, in place of this orchctl",
        path,
      );
  const over =
    <Args extends unknown[]>(work: (remote: Remote, ...args: Args) => Promise<void>) =>
    (destination: string, ...args: Args): Promise<void> => {
      const remote = new Remote(destination);
      return work(remote, ...args).finally(() => remote.close());
    };

  subcommand("init", "Make a machine the first server, and save a kubeconfig for it")
    .argument("[flags...]", "after --, flags for `orchctl server`")
    .option("--kubeconfig <file>", "where to save it", path)
    .action(over(init));
  withCluster(subcommand("add", "Make a machine a node of this cluster"))
    .argument("[flags...]", "after --, flags for `orchctl agent`")
    .action(over(add));
  subcommand("upgrade", "Give a server or node this version, without restarting its tasks").action(
    over(upgrade),
  );
}

async function init(remote: Remote, serverFlags: string[], flags: Flags): Promise<void> {
  const host = await remote.host();
  const port = Number(/--listen[= ]\S*:(\d+)/.exec(serverFlags.join(" "))?.[1] ?? API_PORT);
  const found = await prepare(remote, "server", flags, [`${port}/tcp`, ...NODE_PORTS]);
  const names = [host, ...(/--tls-san[= ](\S+)/.exec(serverFlags.join(" "))?.slice(1) ?? [])];
  await (found.role === undefined || serverFlags.length > 0
    ? install(remote, [
        "server",
        `--listen=0.0.0.0:${port}`,
        ...serverFlags,
        `--tls-san=${names.join()}`,
      ])
    : remote.run(`systemctl start ${unitName("server")}`));

  const { dataDir, unit } = await installed(remote, "server");
  const admin = accessIn(
    parse(await remote.run('cat "$1"', [`${dataDir}/${ADMIN_KUBECONFIG}`])),
    ".",
  );
  const url = `https://${formatHostPort({ host, port: Number(new URL(admin.servers[0] ?? "").port) })}`;
  const access = { ...admin, servers: [url] };
  const saved = await saveKubeconfig(access, host, flags.kubeconfig);
  note(
    saved.isInUse
      ? `Its kubeconfig is ${saved.path}.`
      : `Another kubeconfig is in use, and stays. For this cluster: export ORCHCTL_CONFIG=${saved.path}`,
  );

  const { client } = sessionWith(access, {});
  await client.list(Nodes).catch((error: unknown) => {
    throw isApiError(error, "ServiceUnavailable")
      ? failure(
          `the server runs, but ${url} cannot be reached from here. Open that port in your provider's firewall.`,
        )
      : error;
  });
  if (!unit.includes(" --no-agent")) await awaitNode(remote, client, dataDir);
  print(`The server is ready at ${url}. Next: \`orchctl deploy\`, in a project's folder.`);
}

async function add(remote: Remote, agentFlags: string[], flags: Flags): Promise<void> {
  const { client } = await openSession(flags);
  const servers = (flags.server ?? findAccess(flags.kubeconfig)?.servers ?? []).filter(
    (url) => !/^(127\.|localhost$|\[::1\]$)/.test(new URL(url).hostname),
  );
  if (servers.length === 0 && !agentFlags.some((flag) => flag.startsWith("--server"))) {
    throw failure(
      "the kubeconfig has only this machine's own address. After --, give --server https://HOST:7443.",
    );
  }
  const { items: before } = await client.list(Nodes);
  const found = await prepare(remote, "agent", flags, NODE_PORTS);
  const name = found.role && (await nodeNameOf(remote, (await installed(remote, "agent")).dataDir));
  if (agentFlags.length > 0 || !before.some(({ metadata }) => metadata.name === name)) {
    const { token } = await client.request<Credential>({
      method: "POST",
      path: "/join-tokens",
      body: { spec: { expirationSeconds: 600 } },
    });
    const server = servers.length === 0 ? [] : [`--server=${servers.join()}`];
    await install(remote, ["agent", ...server, ...agentFlags, "--token-file=/dev/stdin"], token);
  }
  const node = await awaitNode(remote, client, (await installed(remote, "agent")).dataDir);
  print(`node/${node.metadata.name} is ready.`);
  const advice = encryptionAdvice([...before, node]);
  if (advice !== undefined) note(advice);
}

async function upgrade(remote: Remote, flags: Flags): Promise<void> {
  const found = await survey(remote);
  const { role } = found;
  if (role === undefined) {
    throw failure(
      `${remote.destination} has no unit of orchctl. Use \`machine init\` or \`machine add\`.`,
    );
  }
  if (found.has.has("deb")) {
    throw failure(
      `orchctl on ${remote.destination} came as a .deb. Install the newer one, which restarts it.`,
    );
  }
  const { unit } = await installed(remote, role);
  if (!unit.includes(`ExecStart=${INSTALL_FOLDER}/`)) {
    throw failure(
      `orchctl on ${remote.destination} is not in ${INSTALL_FOLDER}. Upgrade it the way it was installed, and restart ${unitName(role)}.`,
    );
  }
  checkPackage(found, flags.package);
  await installPrograms(remote, found);
  await copyOrchctl(remote, flags.package);
  note(`Restarting ${unitName(role)} ...`);
  const version = await remote.run(`systemctl restart ${unitName(role)}; orchctl --version`);
  print(`The ${role} on ${remote.destination} runs orchctl ${version.trim()}.`);
}

/** All that comes before the unit. A machine that has one keeps its orchctl, which only `upgrade` changes. */
async function prepare(
  remote: Remote,
  role: Role,
  flags: Flags,
  ports: readonly string[],
): Promise<Survey> {
  const found = await survey(remote);
  if (found.role !== undefined && found.role !== role) {
    throw failure(
      `${remote.destination} runs ${unitName(found.role)} already. \`orchctl uninstall ${found.role}\` there removes it.`,
    );
  }
  const needsCopy =
    !found.has.has("deb") && (found.role === undefined || !found.has.has("orchctl"));
  if (needsCopy) checkPackage(found, flags.package);
  await installPrograms(remote, found);
  if (needsCopy) await copyOrchctl(remote, flags.package);
  await openPorts(remote, found, ports);
  return found;
}

async function install(remote: Remote, args: readonly string[], token?: string): Promise<void> {
  note(`Starting the ${args[0]} ...`);
  // sshd may give a socket as standard input, which /dev/stdin cannot open.
  await remote.run('cat | orchctl install "$@"', args, token);
}

async function installed(remote: Remote, role: Role): Promise<{ unit: string; dataDir: string }> {
  const unit = await remote.run('cat "$1"', [unitPath(role)]);
  const dataDir = readUnit(unit)?.dataDir;
  if (dataDir === undefined) {
    throw failure(
      `${unitPath(role)} on ${remote.destination} was not written by \`orchctl install\``,
    );
  }
  return { unit, dataDir };
}

/** Undefined if no agent answers there. */
async function nodeNameOf(remote: Remote, dataDir: string): Promise<string | undefined> {
  const script =
    'for try in 1 2 3 4 5; do orchctl agent status --data-dir "$1" 2>/dev/null && break; sleep 1; done';
  return /^Node (\S+)/m.exec(await remote.run(script, [dataDir]))?.[1];
}

async function awaitNode(remote: Remote, client: Client, dataDir: string): Promise<Node> {
  const name = await nodeNameOf(remote, dataDir);
  if (name === undefined) {
    throw failure(
      `the node on ${remote.destination} has not started. \`journalctl -u 'orchctl-*'\` there says why.`,
    );
  }
  const whenReady = (node: Node | undefined): Node | undefined =>
    node &&
    isNodeReady(node) &&
    conditionOf(node.status.conditions, "DockerReady")?.status !== "False"
      ? node
      : undefined;
  return withDeadline(READY_MS, interruption(), (signal) =>
    awaitObject(client, Nodes, { name }, whenReady, signal).catch(
      ifTimedOut(() => `node ${name} is not ready; see \`orchctl why node/${name}\``),
    ),
  );
}
