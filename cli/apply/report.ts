import pLimit from "p-limit";
import type { Client } from "../../api/client/client.ts";
import { awaitRouted } from "../../api/client/routed.ts";
import { isKind } from "../../api/objects/definition.ts";
import { type ApiObject, titleOf } from "../../api/objects/meta.ts";
import { hasFinished, Tasks } from "../../api/objects/task.ts";
import { taskSpecOf } from "../../api/objects/workloads.ts";
import { failure } from "../exit.ts";
import { print } from "../output/terminal.ts";
import { TimedOut, withDeadline } from "../watching.ts";
import { describeOutcome, type Outcome, Pending, type Waiting } from "./outcome.ts";

export type Wait = (waiting: Waiting) => Promise<Outcome | undefined>;

export interface WaitResults {
  outcomes: Outcome[];
  /** Set if time ran out first, with what was still being waited for. */
  timedOut?: { message: string; objects: ApiObject[] };
}

/** Each wait holds a connection open. */
const WAITS_AT_ONCE = 64;

export async function awaitAll(
  client: Client,
  waits: readonly Wait[],
  how: { timeoutMs: number | undefined; signal: AbortSignal; settled?(outcome: Outcome): void },
): Promise<WaitResults> {
  const pending = new Pending();
  const outcomes: Outcome[] = [];
  try {
    await withDeadline(how.timeoutMs, how.signal, async (signal) => {
      await pLimit(WAITS_AT_ONCE).map(waits, async (wait) => {
        const outcome = await wait({ client, signal, seen: pending.seen });
        if (outcome === undefined) return;
        pending.done(outcome);
        outcomes.push(outcome);
        how.settled?.(outcome);
      });
      const serving = outcomes.filter(
        ({ ok, subject }) =>
          ok && taskSpecOf(subject) && !(isKind(Tasks, subject) && hasFinished(subject)),
      );
      for (const namespace of new Set(serving.map(({ subject }) => subject.metadata.namespace))) {
        await awaitRouted(client, namespace, signal);
      }
    });
    return { outcomes };
  } catch (error) {
    if (!(error instanceof TimedOut)) throw error;
    return { outcomes, timedOut: { message: error.message, objects: pending.objects } };
  }
}

/** Ends the command as its work ended. A `local` cluster is about to go, so no command could reach it. */
export async function conclude(
  client: Client,
  { outcomes, timedOut }: WaitResults,
  { local }: { local: boolean } = { local: false },
): Promise<void> {
  const failed = outcomes.filter(({ ok }) => !ok).map(({ subject }) => subject);
  if (failed.length === 0 && timedOut === undefined) return;
  const { printPostMortem } = await import("../follow/post-mortem.ts");
  await printPostMortem(client, [...failed, ...(timedOut?.objects ?? [])], { local });
  throw failure(
    timedOut &&
      `${timedOut.message} waiting for ${timedOut.objects.map(titleOf).join(", ") || "the server"}`,
  );
}

/** Waits, prints each result as it comes, and fails if any did. */
export async function awaitAndReport(
  client: Client,
  waits: readonly Wait[],
  timeoutMs: number | undefined,
  signal: AbortSignal,
): Promise<void> {
  await conclude(
    client,
    await awaitAll(client, waits, {
      timeoutMs,
      signal,
      settled: (outcome) => print(describeOutcome(outcome)),
    }),
  );
}
