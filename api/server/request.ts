import type { Definition } from "../objects/definition.ts";
import type { Ref } from "../objects/meta.ts";
import { AnonymousBodies } from "./access/anonymous-bodies.ts";
import type { User } from "./access/user.ts";
import type { Call, Reply } from "./call.ts";
import type { Core } from "./core.ts";
import type { Metrics } from "./metrics.ts";
import type { NodeHub } from "./nodes/hub.ts";
import type { Catalog } from "./resources/catalog.ts";
import type { Registry } from "./resources/registry.ts";
import type { Target } from "./target.ts";
import type { UsageRecorder } from "./usage/recorder.ts";

/** Everything that a handler can use. */
export interface Server extends Core {
  catalog: Catalog;
  registry: Registry;
  hub: NodeHub;
  metrics: Metrics;
  usage: UsageRecorder;
  anonymousBodies: AnonymousBodies;
  /** How long a node's credential lasts. Its agent renews it well before then. */
  credentialLifetimeMs: number;
}

/** A call from someone known, who is allowed to make it. */
export interface Authorized {
  server: Server;
  call: Call;
  user: User;
}

/** An authorized call about a kind that is served. */
export interface Request extends Authorized {
  target: Target;
  definition: Definition;
  ref: Ref;
}

export type Handler = (request: Request) => Promise<Reply>;
