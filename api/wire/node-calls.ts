import { OUR_API } from "../objects/definition.ts";
import type { Amounts } from "../objects/task/accessors.ts";
import type { SavedArtifact } from "../objects/task/status.ts";
import type { LogFilter } from "./log-filter.ts";

/** What a server can ask of an agent through its tunnel. */
export type NodeCall =
  /** The agent writes a line of Usage every `intervalMs`, and the server answers each with a byte. */
  | { call: "heartbeats"; intervalMs: number }
  | {
      call: "log";
      uid: string;
      attempt: number;
      container?: string;
      tail?: number;
      follow: boolean;
      /** Without it, as from a server of the first release, the answer is the bare output. */
      timed?: true;
      filter?: LogFilter;
    }
  /** These two are followed by a WebSocket handshake and its frames, passed on untouched. */
  | {
      call: "exec";
      uid: string;
      container?: string;
      command: string[];
      stdin: boolean;
      tty: boolean;
    }
  | { call: "portforward"; uid: string; ports: number[] }
  /** `task` is a UID, under a name that an agent of the first release does not take for an exec's. */
  | { call: "portcheck"; task: string; port: number }
  /** Answered once the node routes by objects that are at least this new. */
  | { call: "routes"; versions: RouteVersions }
  | FilesCall
  | { call: "counters" }
  | { call: "tasks" }
  | { call: "stats" };

/** Without `name` the answer is a tar archive. With it, one follows, and the answer is a Status if that was refused. */
export interface FilesCall {
  call: "files";
  of: { uid: string; container?: string } | { folder: string; hasHostAccess: boolean };
  path: string;
  name?: string;
}

/** The answer to `portcheck`. */
export interface PortCheck {
  /** Set if the task evidently does not listen where it is expected to. */
  fault?: string;
}

/** The latest resource version among a namespace's objects of each kind. */
export interface RouteVersions {
  services: number;
  endpoints: number;
  ingresses: number;
  certificates: number;
  policies: number;
}

/** A GET with `?namespace=` is answered once that namespace's ready tasks can be reached. */
export const ROUTED_PATH = "/routed";

export interface Routed {
  /** The nodes that did not answer in time. */
  behind: string[];
}

/** What a node is using now. It is never stored. */
export interface Usage {
  used: Amounts;
  total: Amounts;
  tasks: number;
}

export interface Heartbeat {
  node: string;
  /** How long ago it was heard, on the clock of the server that heard it. */
  silentMs: number;
  usage: Usage;
}

export const HEARTBEATS_PATH = `/apis/${OUR_API}/heartbeats`;

export interface TaskUsage {
  namespace: string | undefined;
  name: string;
  cpu: number;
  memory: number;
}

/** The answer to `stats`. */
export interface NodeStats {
  node: string;
  usage: Usage;
  tasks: TaskUsage[];
}

export const JOIN_PATH = "/join";

/** The answer to a request for a credential. */
export interface Credential {
  token: string;
  lifetimeMs?: number;
}

/** What `orchctl token create` prints: the digest of the cluster's CA, and a credential. */
export function formatJoinToken(caDigest: string, token: string): string {
  return `orch1.${caDigest}.${token}`;
}

export function parseJoinToken(text: string): { caDigest: string; token: string } | undefined {
  const [, caDigest, token] = /^orch1\.([0-9a-f]{64})\.(\w+\.\w+)$/.exec(text.trim()) ?? [];
  return caDigest === undefined || token === undefined ? undefined : { caDigest, token };
}

/** What a task takes from earlier steps and from the object store. Missing ones are absent. */
export interface TaskInputs {
  /** By reference, as `formatReference` writes it. */
  values: Record<string, string>;
  /** By `STEP/NAME`. */
  artifacts: Record<string, SavedArtifact>;
}

/** What a step with `inputs` leaves for a later one with the same key. */
export interface StepResult {
  /** The Run in which it really ran. */
  run: string;
  outputs?: Record<string, string>;
  artifacts?: SavedArtifact[];
}
