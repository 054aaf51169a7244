// The daemon wires the API server, the cluster's loops and a node into one process. It is given
// these options, and parses no flags.

import type { Ranges } from "../../api/server/storage/cluster-record.ts";
import type { BlobLocation } from "../../api/server/storage/open-blobs.ts";
import type { EtcdOptions } from "../../api/store/etcd-members.ts";
import type { AcmeSettings } from "../../controllers/cluster/certificate/settings.ts";
import type { LoopName } from "../../controllers/cluster/loop-names.ts";
import type { NodeOptions } from "../../controllers/node/node.ts";
import type { Address } from "../../system/listen.ts";

export interface NodeSettings extends Pick<
  NodeOptions,
  "labels" | "runtimes" | "capacity" | "network" | "ingress" | "metrics" | "imageTtlMs"
> {
  /** By default the name that the data folder joined under, or else the host's. */
  name: string | undefined;
  /** Where other nodes reach this one. By default it is read from the machine's routes. */
  address: string | undefined;
}

export interface ServerOptions {
  dataDir: string;
  blobs: BlobLocation;
  logHistoryBytes: number | undefined;
  /** Without it the store is SQLite, in the data folder. */
  etcd: (EtcdOptions & { prefix: string }) | undefined;
  listen: Address;
  advertise: string | undefined;
  tlsNames: string[];
  ranges: Partial<Ranges>;
  loops: LoopName[];
  acme: AcmeSettings | undefined;
  publicHost: string | undefined;
  /** Undefined leaves it as the cluster has it. */
  encryptNetwork: boolean | undefined;
  nodeGraceMs: number;
  compactEveryMs: number;
  credentialLifetimeMs: number;
  runsNode: boolean;
  node: NodeSettings;
}

export interface AgentDaemonOptions {
  dataDir: string;
  servers: string[];
  /** One of these is needed for the first join. */
  token: string | undefined;
  tokenFile: string | undefined;
  node: NodeSettings;
}
