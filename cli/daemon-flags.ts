import { isIP, isIPv4 } from "node:net";
import { type Command, Option } from "commander";
import { isObtainable } from "../api/objects/ingress.ts";
import { Nodes } from "../api/objects/node.ts";
import type { RuntimeName } from "../api/objects/task/accessors.ts";
import { DEFAULT_API_PORT } from "../api/objects/well-known.ts";
import { DNS_NAME, LABEL_KEY, LABEL_VALUE } from "../api/schema/scalars.ts";
import { bytes, parseQuantity } from "../api/schema/units.ts";
import { LOOP_NAMES, type LoopName } from "../controllers/cluster/loop-names.ts";
import { isCidr, parseRange } from "../system/ipv4.ts";
import type { Address } from "../system/listen.ts";
import type { LogFlags } from "./daemon/logging.ts";
import type { AgentDaemonOptions, NodeSettings, ServerOptions } from "./daemon/options.ts";
import { badUsage } from "./exit.ts";
import { checked, parsed, path } from "./flag-parsers.ts";
import { address, pairs, positiveDuration, someOf, urls } from "./flags.ts";
import {
  type AcmeFlags,
  acmeOf,
  type IngressFlags,
  ingressOf,
  withAcmeFlags,
  withIngressFlags,
} from "./ingress-flags.ts";
import {
  blobsOf,
  dataDirOf,
  etcdOf,
  type StoreFlags,
  withDataDir,
  withStoreFlags,
} from "./store-flags.ts";

// The flags of the long-running commands. `install` takes the same ones.

export interface NodeFlags extends LogFlags, IngressFlags {
  dataDir?: string;
  name?: string;
  labels?: Record<string, string>;
  runtimes: RuntimeName[];
  address?: string;
  capacity?: Record<string, string>;
  manageNetwork: boolean;
  metricsListen?: Address;
  imageTtl: number;
}

function withNode(command: Command, runtimes: string): Command {
  const isLabel = ([key, value]: [string, string]): boolean =>
    LABEL_KEY.allows(key) && LABEL_VALUE.allows(value);
  const isAmount = ([key, value]: [string, string]): boolean =>
    ["cpu", "memory", "disk", "gpus", "tasks"].includes(key) && parseQuantity(value) !== undefined;
  return withIngressFlags(withLogging(command))
    .option(
      "--name <name>",
      "the node's name; by default the host name",
      checked(String, (name) => Nodes.nameRule.allows(name), Nodes.nameRule.wants),
    )
    .option(
      "--labels <k=v,...>",
      "labels for the node",
      checked(
        pairs,
        (labels) => Object.entries(labels).every(isLabel),
        "labels such as zone=a,disk=ssd",
      ),
    )
    .addOption(
      parsed(
        "--runtimes <list>",
        "what the node runs: docker, process or both",
        someOf<RuntimeName>(["docker", "process"]),
        runtimes,
      ),
    )
    .option(
      "--address <ip>",
      "the address at which other nodes reach this one",
      checked(String, isIPv4, "an IPv4 address"),
    )
    .option(
      "--capacity <k=v,...>",
      "what tasks may reserve, in place of what is measured",
      checked(
        pairs,
        (amounts) => Object.entries(amounts).every(isAmount),
        "amounts such as cpu=2,memory=4Gi,disk=50Gi,gpus=1,tasks=250",
      ),
    )
    .option("--no-manage-network", "leave the machine's routes and firewall alone")
    .option("--metrics-listen <host:port>", "serve the agent's /metrics here", address)
    .addOption(
      parsed(
        "--image-ttl <duration>",
        "how long an image that the agent pulled is kept unused",
        positiveDuration,
        "24h",
      ),
    );
}

export interface AgentFlags extends NodeFlags {
  server?: string[];
  token?: string;
  tokenFile?: string;
}

export function withAgentFlags(command: Command): Command {
  withDataDir(command)
    .option("--server <urls>", "the cluster's servers, separated by commas", urls)
    .addOption(
      new Option(
        "--token <token>",
        "a token from `orchctl token create`, for the first join",
      ).conflicts("tokenFile"),
    )
    .option("--token-file <file>", "a file that holds that token", path);
  return withNode(command, "docker");
}

export interface LoopFlags extends AcmeFlags {
  nodeGrace: number;
}

export function withLoopFlags(command: Command): Command {
  return withAcmeFlags(command).addOption(
    parsed(
      "--node-grace <duration>",
      "how long a node may be silent before it counts as lost",
      positiveDuration,
      "8s",
    ),
  );
}

export interface ServerFlags extends NodeFlags, StoreFlags, LoopFlags {
  listen: Address;
  advertise?: string;
  tlsSan?: string[];
  publicHost?: string;
  encryptNetwork?: boolean;
  agent: boolean;
  controllers: LoopName[];
  clusterCidr?: string;
  serviceCidr?: string;
  taskLogHistory?: string;
  compactEvery: number;
  credentialTtl: number;
}

export function withServerFlags(command: Command): Command {
  const range = (least: number): ((value: string) => string) =>
    checked(
      String,
      (cidr) => isCidr(cidr) && parseRange(cidr).size >= least,
      "a range such as 10.208.0.0/16",
    );
  withLoopFlags(withStoreFlags(command))
    .addOption(
      parsed(
        "--listen <host:port>",
        "where the API is served",
        address,
        `127.0.0.1:${DEFAULT_API_PORT}`,
      ),
    )
    .option("--advertise <url>", "the URL at which other machines reach this server", (value) =>
      urls(value).join(),
    )
    .option(
      "--tls-san <names>",
      "more names and addresses for its certificate",
      checked(
        (value) => value.split(","),
        (names) => names.every((name) => isIP(name) > 0 || DNS_NAME.allows(name)),
        "host names or addresses",
      ),
    )
    .option(
      "--public-host <name>",
      "serve webhooks and the dashboard at https://NAME on every node, with a certificate by ACME",
      checked(String, isObtainable, "a host name in lower case"),
    )
    .option("--encrypt-network", "use WireGuard between nodes; the cluster remembers this")
    .option("--no-encrypt-network", "go back to plain VXLAN")
    .option("--no-agent", "do not make this machine a node")
    .addOption(
      parsed(
        "--controllers <list>",
        'the loops to run here, or "none"',
        (value) => someOf(LOOP_NAMES)(value === "none" ? "" : value),
        LOOP_NAMES.join(),
      ),
    )
    .option(
      "--cluster-cidr <range>",
      "containers' addresses, a /24 per node; fixed at the first start (default: 10.208.0.0/12)",
      range(256),
    )
    .option(
      "--service-cidr <range>",
      "Services' addresses; fixed at the first start (default: 10.207.0.0/16)",
      range(16),
    )
    .option(
      "--task-log-history <size>",
      "how much is kept of replaced tasks' logs, for up to seven days (default: 2Gi)",
      checked(String, (size) => (parseQuantity(size) ?? -1) >= 0, "a size such as 500Mi or 10Gi"),
    )
    .addOption(
      parsed(
        "--compact-every <duration>",
        "how often the store's history is dropped",
        positiveDuration,
        "5m",
      ),
    )
    .addOption(
      parsed(
        "--credential-ttl <duration>",
        "how long its certificate and nodes' credentials last; both are renewed",
        positiveDuration,
        "365d",
      ),
    );
  return withNode(command, "docker,process");
}

export function withLogging(command: Command): Command {
  return command
    .addOption(
      new Option("--log-level <level>", "the least that is logged")
        .choices(["debug", "info", "warn", "error"])
        .default("info"),
    )
    .addOption(
      new Option(
        "--log-format <format>",
        "by default text on a terminal, and json elsewhere",
      ).choices(["text", "json"]),
    );
}

function nodeSettings(flags: NodeFlags): NodeSettings {
  return {
    name: flags.name,
    address: flags.address,
    labels: flags.labels ?? {},
    runtimes: flags.runtimes,
    capacity: flags.capacity ?? {},
    network: flags.manageNetwork ? "managed" : "names",
    ingress: ingressOf(flags),
    metrics: flags.metricsListen,
    imageTtlMs: flags.imageTtl,
  };
}

export function serverOptionsOf(flags: ServerFlags): ServerOptions {
  const acme = acmeOf(flags);
  if (flags.publicHost !== undefined && acme === undefined) {
    throw badUsage("--public-host needs --acme-email, to obtain its certificate");
  }
  return {
    acme,
    publicHost: flags.publicHost,
    encryptNetwork: flags.encryptNetwork,
    dataDir: dataDirOf(flags),
    blobs: blobsOf(flags),
    logHistoryBytes: flags.taskLogHistory === undefined ? undefined : bytes(flags.taskLogHistory),
    etcd: etcdOf(flags),
    listen: flags.listen,
    advertise: flags.advertise,
    tlsNames: flags.tlsSan ?? [],
    ranges: { clusterCidr: flags.clusterCidr, serviceCidr: flags.serviceCidr },
    loops: flags.controllers,
    nodeGraceMs: flags.nodeGrace,
    compactEveryMs: flags.compactEvery,
    credentialLifetimeMs: flags.credentialTtl,
    runsNode: flags.agent,
    node: nodeSettings(flags),
  };
}

export function agentOptionsOf(flags: AgentFlags): AgentDaemonOptions {
  if (flags.server === undefined) {
    throw badUsage("an agent needs --server, such as --server https://host:7443");
  }
  return {
    dataDir: dataDirOf(flags),
    servers: flags.server,
    token: flags.token,
    tokenFile: flags.tokenFile,
    node: nodeSettings(flags),
  };
}
