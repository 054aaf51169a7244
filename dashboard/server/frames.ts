import type { Client } from "../../api/client/client.ts";
import { Namespaces } from "../../api/objects/namespace.ts";
import { type Heartbeat, HEARTBEATS_PATH } from "../../api/wire/node-calls.ts";
import { ApiError } from "../../api/wire/status.ts";
import { sleep, systemClock } from "../../system/clock.ts";
import { scoped } from "../../system/lifetime.ts";
import type { NamespaceCache } from "./namespace-cache.ts";
import { type Frame, PULSE_MS } from "../protocol.ts";
import type { Route } from "../route.ts";
import { viewOf } from "./views/view.ts";

const MIN_GAP_MS = 100;
/** After each frame it rests this many times as long as the frame took, which bounds its share of a core. */
const REST_FACTOR = 4;

/** Sends the lines of a view's stream until `signal` aborts. */
export async function streamFrames(
  { client, cache, route }: { client: Client; cache: NamespaceCache; route: Route },
  send: (line: string) => Promise<void>,
  signal: AbortSignal,
): Promise<void> {
  let heartbeats: Heartbeat[] = [];
  let heardAt = -Infinity;
  let sent = "";
  while (!signal.aborted) {
    // Usage is never stored, so it is the one thing that cannot be watched.
    if (
      route.section === "nodes" &&
      cache.outage === undefined &&
      performance.now() - heardAt >= PULSE_MS
    ) {
      heartbeats = await heartbeatsFrom(client);
      heardAt = performance.now();
    }
    await scoped(signal, async (untilChange) => {
      const changed = (): void => untilChange.abort("changed");
      cache.listeners.add(changed);
      try {
        const began = performance.now();
        const frame = frameOf(cache, route, heartbeats);
        const line = JSON.stringify(frame);
        const restMs = Math.max(MIN_GAP_MS, REST_FACTOR * (performance.now() - began));
        await send(line === sent ? "\n" : `${line}\n`);
        sent = line;
        await sleep(systemClock, Math.min(restMs, PULSE_MS), signal);
        await sleep(systemClock, PULSE_MS - restMs, untilChange.signal);
      } finally {
        cache.listeners.delete(changed);
      }
    });
  }
}

function frameOf(cache: NamespaceCache, route: Route, heartbeats: readonly Heartbeat[]): Frame {
  const { namespace, outage, rights } = cache;
  const snapshot = cache.snapshot();
  const names = snapshot?.all(Namespaces).map(({ metadata }) => metadata.name) ?? [];
  return {
    namespace,
    namespaces: Array.from(new Set([namespace, ...names])).toSorted(),
    readOnly: rights?.size === 0,
    outage,
    view:
      snapshot &&
      rights &&
      viewOf({ snapshot, route: { ...route, namespace }, rights, heartbeats }),
  };
}

/** Nodes are shown without their usage if it cannot be had. */
async function heartbeatsFrom(client: Client): Promise<Heartbeat[]> {
  const signal = AbortSignal.timeout(2 * PULSE_MS);
  try {
    const request = { method: "GET", path: HEARTBEATS_PATH, signal } as const;
    return (await client.request<{ items: Heartbeat[] }>(request)).items;
  } catch (error) {
    if (error instanceof ApiError || signal.aborted) return [];
    throw error;
  }
}
