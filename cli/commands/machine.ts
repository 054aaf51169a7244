import type { Command } from "commander";
import { parse } from "yaml";
import type { Client } from "../../api/client/client.ts";
import { createJoinToken } from "../../api/client/join-token.ts";
import { accessIn, ADMIN_KUBECONFIG, findAccess } from "../../api/client/kubeconfig.ts";
import { networkTroubleOf } from "../../api/diagnosis/causes/node.ts";
import { conditionOf } from "../../api/objects/meta.ts";
import { isNodeReady, type Node, Nodes } from "../../api/objects/node.ts";
import { DEFAULT_API_PORT, VXLAN_PORT, WIREGUARD_PORT } from "../../api/objects/well-known.ts";
import { isApiError } from "../../api/wire/status.ts";
import { unsafeCast } from "../../system/json.ts";
import { formatHostPort } from "../../system/listen.ts";
import type { ServerFlags } from "../daemon-flags.ts";
import { commandIn, readUnit, type Role, unitName, unitPath, withProgram } from "../daemon/unit.ts";
import { encryptionAdvice } from "../doctor/nodes.ts";
import { failure, interruption } from "../exit.ts";
import { path } from "../flag-parsers.ts";
import { type ClusterFlags, withCluster } from "../flags.ts";
import { BUNDLED_NODE, INSTALL_FOLDER, PROGRAM } from "../machine/bundle.ts";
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
import { mergeFlags, parseUnitFlags } from "../machine/unit-flags.ts";
import { note, print } from "../output/terminal.ts";
import { openSession, sessionWith } from "../session.ts";
import { awaitObject, ifTimedOut, withDeadline } from "../watching.ts";

type Flags = ClusterFlags & { package?: string };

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
  const given = parseUnitFlags("server", serverFlags).words;
  const host = await remote.host();
  const found = await prepare(remote, "server", flags);
  const earlier = await flagsOfUnit(remote, found);
  const words = mergeFlags(earlier ?? [`--listen=0.0.0.0:${DEFAULT_API_PORT}`], given);
  const { listen, tlsSan = [] } = unsafeCast<ServerFlags>(parseUnitFlags("server", words).values);
  await openPorts(remote, found, [`${listen.port}/tcp`, ...NODE_PORTS]);
  const names = `--tls-san=${Array.from(new Set([host, ...tlsSan])).join()}`;
  await (earlier === undefined || given.length > 0
    ? install(remote, ["server", ...mergeFlags(words, [names])])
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
  const given = parseUnitFlags("agent", agentFlags).words;
  const { client } = await openSession(flags);
  const servers = (flags.server ?? findAccess(flags.kubeconfig)?.servers ?? []).filter(
    (url) => !/^(127\.|localhost$|\[::1\]$)/.test(new URL(url).hostname),
  );
  if (servers.length === 0 && !given.some((flag) => flag.startsWith("--server="))) {
    throw failure(
      "the kubeconfig has only this machine's own address. After --, give --server https://HOST:7443.",
    );
  }
  const { items: before } = await client.list(Nodes);
  const found = await prepare(remote, "agent", flags);
  await openPorts(remote, found, NODE_PORTS);
  const name = found.role && (await nodeNameOf(remote, (await installed(remote, "agent")).dataDir));
  if (given.length > 0 || !before.some(({ metadata }) => metadata.name === name)) {
    const server = servers.length === 0 ? [] : [`--server=${servers.join()}`];
    const earlier = mergeFlags((await flagsOfUnit(remote, found)) ?? [], server);
    const words = mergeFlags(earlier, [...given, "--token-file=/dev/stdin"]);
    await install(remote, ["agent", ...words], await createJoinToken(client, 600));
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
  checkPackage(found, flags.package);
  await installPrograms(remote, found);
  await copyOrchctl(remote, flags.package);
  note(`Restarting ${unitName(role)} ...`);
  // It may have been installed in another way, as by npm.
  const own = withProgram(
    unit,
    `${INSTALL_FOLDER}/${BUNDLED_NODE}`,
    `${INSTALL_FOLDER}/${PROGRAM}`,
  );
  await remote.run(
    'cp -p "$1" "$1.new"; cat >"$1.new"; sync "$1.new"; mv "$1.new" "$1"',
    [unitPath(role)],
    own,
  );
  const version = await remote.run(
    `systemctl daemon-reload; systemctl restart ${unitName(role)}; orchctl --version`,
  );
  print(`The ${role} on ${remote.destination} runs orchctl ${version.trim()}.`);
}

/** All that comes before the unit. A machine that has one keeps its orchctl, which only `upgrade` changes. */
async function prepare(remote: Remote, role: Role, flags: Flags): Promise<Survey> {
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
  return found;
}

async function install(remote: Remote, args: readonly string[], token?: string): Promise<void> {
  note(`Starting the ${args[0]} ...`);
  // sshd may give a socket as standard input, which /dev/stdin cannot open.
  await remote.run('cat | orchctl install "$@"', args, token);
}

/** Undefined if it has no unit yet. */
async function flagsOfUnit(remote: Remote, { role }: Survey): Promise<string[] | undefined> {
  return role && commandIn((await installed(remote, role)).unit).slice(3);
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
  const whenReady = (each: Node | undefined): Node | undefined =>
    each &&
    isNodeReady(each) &&
    conditionOf(each.status.conditions, "DockerReady")?.status !== "False" &&
    hasTriedEncryption(each)
      ? each
      : undefined;
  const node = await withDeadline(READY_MS, interruption(), (signal) =>
    awaitObject(client, Nodes, { name }, whenReady, signal).catch(
      ifTimedOut(() => `node ${name} is not ready; see \`orchctl why node/${name}\``),
    ),
  );
  const trouble = networkTroubleOf(node);
  if (trouble?.reason === "WireGuardMissing") {
    throw failure(`node/${name} has joined, but ${trouble.message}. ${trouble.next?.[0]?.text}`);
  }
  return node;
}

/** A node that does not manage its network never tries. */
function hasTriedEncryption({ spec, status: { conditions } }: Node): boolean {
  return (
    spec?.encryption === undefined ||
    conditionOf(conditions, "NetworkEncrypted") !== undefined ||
    conditionOf(conditions, "NetworkReady")?.status === "False"
  );
}
