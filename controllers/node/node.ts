// What runs on each node: the agent, the prober, the restart controller, the network and the
// edge.

import { hostname } from "node:os";
import { volumesOf } from "../../api/objects/task/accessors.ts";
import { Label } from "../../api/objects/well-known.ts";
import { isApiError } from "../../api/wire/status.ts";
import { sleep } from "../../system/clock.ts";
import { scoped, type Runnable, withBackground, runAll } from "../../system/lifetime.ts";
import { machineId } from "../../system/machine-id.ts";
import { Agent, type AgentOptions } from "./agent/agent.ts";
import type { Context } from "../loop/context.ts";
import { stopEdge } from "./edge/client.ts";
import { ARCHITECTURE } from "./agent/cluster/machine.ts";

export interface NodeOptions extends Omit<AgentOptions, "labels" | "onLinked"> {
  labels: Record<string, string>;
}

/** How long a restarted agent waits to hear what has been replaced, before it acts on what it remembers. */
const FIRST_SYNC_MS = 2000;
/** Longer with Volumes, which may have been restored onto another node. */
const FIRST_SYNC_WITH_VOLUMES_MS = 10_000;
const WIND_DOWN_MS = 60_000;

export function defaultNodeName(): string {
  return (
    hostname()
      .toLowerCase()
      .replaceAll(/[^a-z0-9.]+/g, "-")
      .slice(0, 63)
      .replaceAll(/^[-.]+|[-.]+$/g, "") || "node"
  );
}

/** Runs one node: its agent, prober and restart controller. Its tasks keep running when it stops. */
export async function runNode(
  context: Context,
  options: NodeOptions,
  signal: AbortSignal,
): Promise<void> {
  const { clock } = context;
  const { state, name, caller } = options;
  const labels = {
    [Label.hostname]: name,
    [Label.os]: process.platform,
    [Label.arch]: ARCHITECTURE,
    [Label.machine]: machineId(),
    ...options.labels,
  };
  const dropped = (state.get("labels") ?? []).filter((key) => !Object.hasOwn(labels, key));
  const agent = new Agent(context, {
    ...options,
    onLinked: () => state.set("labels", Object.keys(labels)),
    labels: [...dropped, ...Object.entries(labels).map((pair) => pair.join("="))],
  });
  const { assignments } = agent;

  /** Gives up every assignment, and waits until its containers have gone. */
  async function windDown(keepFinished: boolean): Promise<void> {
    for (const { key, outcome } of assignments.list()) {
      if (!keepFinished || outcome === undefined) {
        assignments.update(key, () => ({ desiredState: "forget" }));
      }
    }
    const busy = (): boolean =>
      assignments
        .list()
        .some(
          ({ outcome, pendingCleanup, kept, desiredState }) =>
            outcome === undefined ||
            pendingCleanup.length > 0 ||
            (desiredState === "forget" && kept.length > 0),
        );
    for (const deadline = clock.now() + WIND_DOWN_MS; busy() && clock.now() < deadline;) {
      await sleep(clock, 10);
    }
  }

  const localLoops: Runnable = async (stop) => {
    if (assignments.list().length > 0) {
      const hasVolumes = assignments.list().some(({ task }) => volumesOf(task.spec).length > 0);
      const ms = hasVolumes ? FIRST_SYNC_WITH_VOLUMES_MS : FIRST_SYNC_MS;
      await scoped(stop, (scope) =>
        Promise.race([agent.firstSync(scope.signal), sleep(clock, ms, scope.signal)]),
      );
    }

    await runAll(stop, agent.localLoops);
  };

  try {
    await withBackground([localLoops], signal, async (stop) => {
      try {
        await runAll(stop, agent.syncLoops);
        if (caller !== undefined) await windDown(true);
      } catch (error) {
        if (!isApiError(error, "Unauthorized", "NotFound")) throw error;
        // The cluster has replaced this node's work, or written it off.
        await stopEdge(state.folder);
        await windDown(false);
        throw new Revoked(
          `node ${name} has been deleted or its credential has expired, so its tasks were stopped. To join again, pass a new token from \`orchctl token create\`.`,
        );
      }
    });
  } finally {
    assignments.flush();
  }
}

export class Revoked extends Error {}
