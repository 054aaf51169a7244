import { awaitRouted } from "../../../../api/client/routed.ts";
import { graceMsOf } from "../../../../api/objects/task/accessors.ts";
import { TASK_DEFAULTS } from "../../../../api/objects/task/spec.ts";
import { Label } from "../../../../api/objects/well-known.ts";
import { sleep } from "../../../../system/clock.ts";
import { messageOf } from "../../../../system/errors.ts";
import { withTimeout } from "../../../../system/lifetime.ts";
import { hasClients } from "../../../../system/sockets.ts";
import type { Assignment } from "../../state/assignment.ts";
import { type AgentContext, containerRefOf, runtimeFor } from "../context.ts";

/** Longer than it takes another server to take the loops over. */
const UNROUTED_MS = 10_000;
const OTHER_NODES_MS = 6000;
const LOOK_AT_ROUTES_MS = 20;
const LOOK_AT_CLIENTS_MS = 100;

/** Lets a task that is about to stop leave its Services, and finish with the requests that it has. */
export async function drain(
  agent: AgentContext,
  assignment: Assignment,
  signal: AbortSignal,
): Promise<void> {
  const { clock } = agent;
  const { task } = assignment;
  const { drainSeconds } = task.spec;
  if (drainSeconds === 0) return;

  // The loop that takes it out of its Services may be down, or behind the one that stops it.
  const unroutedBy = clock.now() + UNROUTED_MS;
  while (agent.isRouted(task.metadata.uid) && clock.now() < unroutedBy && !signal.aborted) {
    await sleep(clock, LOOK_AT_ROUTES_MS, signal);
  }

  const ms = (drainSeconds ?? TASK_DEFAULTS.drainSeconds) * 1000;
  const isInUse = async (): Promise<boolean | undefined> => {
    const sockets = await runtimeFor(agent, assignment).sockets?.(containerRefOf(assignment));
    return sockets && hasClients(sockets);
  };
  const waitWhile = async (isBusy: () => Promise<boolean>, mostMs: number): Promise<void> => {
    const end = clock.now() + mostMs;
    while (clock.now() < end && !signal.aborted && (await isBusy())) {
      await sleep(clock, LOOK_AT_CLIENTS_MS, signal);
    }
  };
  if (drainSeconds === undefined && !agent.hasOtherEndpoints(task)) {
    // With no other task to answer, all the time that it runs on without clients is an outage.
    await sleep(clock, LOOK_AT_CLIENTS_MS, signal);
    return waitWhile(async () => (await isInUse()) !== false, ms);
  }
  await awaitOtherNodes(agent, task.metadata.namespace, signal);
  await sleep(clock, ms, signal);
  // A Compose file cannot set `drainSeconds`, so its grace period says how long a request may take.
  if (task.metadata.labels?.[Label.service] !== undefined) {
    await waitWhile(async () => (await isInUse()) === true, graceMsOf(task.spec));
  }
}

/** A busy node may go on sending clients here well after this one has stopped doing so. */
async function awaitOtherNodes(
  agent: AgentContext,
  namespace: string | undefined,
  signal: AbortSignal,
): Promise<void> {
  const { client, clock, log } = agent;
  if (!agent.connected()) return;
  await withTimeout(
    { clock, ms: OTHER_NODES_MS, message: "no answer in time", signal },
    (bounded) => awaitRouted(client, namespace, bounded, { everywhere: true }),
  ).catch((error: unknown) =>
    log.debug({ error: messageOf(error) }, "draining without word from the other nodes"),
  );
}
