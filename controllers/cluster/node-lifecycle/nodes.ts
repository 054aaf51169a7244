// Notices nodes that have gone silent or been deleted, and decides what becomes of their tasks.

import { isDeleting, keyOf, withCondition } from "../../../api/objects/meta.ts";
import { isNodeLost, isNodeReady, Nodes } from "../../../api/objects/node.ts";
import {
  evictionPatch,
  isCurrent,
  isStopRequested,
  stopPatch,
  type Task,
  Tasks,
} from "../../../api/objects/task.ts";
import { isActive } from "../../../api/objects/task/status.ts";
import { untolerated } from "../../../api/objects/task/node-filters.ts";
import { onNodeLossOf } from "../../../api/objects/task/writers.ts";
import { Volumes } from "../../../api/objects/volume.ts";
import { formatDuration } from "../../../api/schema/units.ts";
import { type Heartbeat, HEARTBEATS_PATH } from "../../../api/wire/node-calls.ts";
import { ignoreErrors } from "../../../api/wire/status.ts";
import { timestamp } from "../../../system/clock.ts";
import { sameJson } from "../../../system/json.ts";
import { type Context, informerOf } from "../../loop/context.ts";
import { recordEvent } from "../../loop/events.ts";
import { type Result, Reconciler } from "../../loop/reconciler.ts";
import { Liveness } from "./liveness.ts";
import { afterNodeLoss } from "./node-loss.ts";

/** No node can have this name. */
const HEARTBEATS = "/heartbeats";
const SOURCE = { component: "node" };

/** Notices silent and deleted nodes, and deals with what was on them. */
export function runNodes(context: Context, graceMs: number, signal: AbortSignal): Promise<void> {
  const { client, clock } = context;
  const nodes = informerOf(context, Nodes);
  const tasks = informerOf(context, Tasks);
  const volumes = informerOf(context, Volumes);
  const tasksOn = tasks.index((task) =>
    isActive(task.status.phase) || isDeleting(task) ? task.status.nodeName : undefined,
  );
  const terminatingVolumesOn = volumes.index((volume) =>
    isDeleting(volume) ? volume.status.nodeName : undefined,
  );
  const liveness = new Liveness(graceMs);
  /** As of the last look. A node that has called itself ready since then is not judged before the next. */
  let newlySilent = new Set<string>();
  let isLost = new Set<string>();
  /** Those whose tasks were dealt with since the last look. Once a look keeps us from fighting an agent that is back. */
  const judged = new Set<string>();
  const lookEveryMs = Math.min(graceMs / 8, 1000);

  /** Heartbeats are never stored, so they are the one thing that has to be asked for. */
  async function listen(): Promise<Result> {
    const { items } = await client.request<{ items: Heartbeat[] }>({
      method: "GET",
      path: HEARTBEATS_PATH,
    });
    const all = nodes.list();
    liveness.observe(
      all.map(({ metadata }) => metadata.name),
      items,
      clock.now(),
    );
    const expected = all.filter(
      (node) => isNodeReady(node) || tasksOn(node.metadata.name).size > 0,
    );
    const before = isLost;
    isLost = new Set(liveness.isLost(expected.map(({ metadata }) => metadata.name)));
    newlySilent = new Set(
      all
        .filter((node) => !isNodeLost(node))
        .map(({ metadata }) => metadata.name)
        .filter((name) => liveness.isSilent(name)),
    );
    for (const name of newlySilent) reconciler.enqueue(name);
    for (const name of isLost) if (!before.has(name)) reconciler.enqueue(name);
    judged.clear();
    return { againInMs: lookEveryMs };
  }

  async function abandon(task: Task, how: "silent" | "deleted"): Promise<void> {
    const status = afterNodeLoss(task, how, nodes.list(), timestamp(clock));
    if (sameJson(status, task.status)) return;
    await client.updateStatus(Tasks, task, status);
    if (isActive(task.status.phase)) {
      await recordEvent(context, SOURCE, task, {
        type: "Warning",
        reason: status.reason ?? "",
        message: status.message ?? "",
      });
    }
  }

  async function reconcileNode(name: string): Promise<Result> {
    // The two caches move separately, so a node that seems to be gone may only be new.
    const node = nodes.get(name) ?? (await client.find(Nodes, { name }));
    if (node === undefined) {
      await Promise.all(Array.from(tasksOn(name), (task) => abandon(task, "deleted")));
      for (const volume of Array.from(terminatingVolumesOn(name))) {
        await client.updateStatus(Volumes, volume, {});
      }
    } else if (newlySilent.delete(name) && !isNodeLost(node)) {
      const message = `its agent has been silent for ${formatDuration(graceMs)}`;
      const conditions = withCondition(
        node.status.conditions,
        { type: "Ready", status: "Unknown", reason: "NodeLost", message },
        timestamp(clock),
      );
      await client.updateStatus(Nodes, node, { ...node.status, conditions });
      await recordEvent(context, SOURCE, node, { type: "Warning", reason: "NodeLost", message });
    } else if (isNodeLost(node) && isLost.has(name)) {
      if (judged.has(name)) return { againInMs: lookEveryMs };
      judged.add(name);
      await Promise.all(Array.from(tasksOn(name), (task) => abandon(task, "silent")));
    } else if (node.spec?.taints !== undefined) {
      for (const task of Array.from(tasksOn(name))) {
        const taint = untolerated(task.spec, node, "NoExecute");
        if (taint === undefined || isDeleting(task) || !isCurrent(task) || isStopRequested(task)) {
          continue;
        }
        const patch =
          onNodeLossOf(task.spec) === "Replace"
            ? evictionPatch(task, `taint ${taint.key}`)
            : stopPatch(task);
        await ignoreErrors(["NotFound"], client.patch(Tasks, task.metadata, patch));
      }
    }
    // A node that comes and goes while its watch is down is never seen, so nothing would requeue this.
    return node !== undefined && nodes.get(name) === undefined
      ? { againInMs: lookEveryMs }
      : undefined;
  }

  const needsCare = (name: string | undefined): string | undefined => {
    const node = name === undefined ? undefined : nodes.get(name);
    return node === undefined || isNodeLost(node) || node.spec?.taints !== undefined
      ? name
      : undefined;
  };
  const reconciler: Reconciler = new Reconciler({
    ...context,
    maxBackoffMs: 1000,
    reconcile: (key) => (key === HEARTBEATS ? listen() : reconcileNode(key)),
  })
    // A change to one node may give the tasks that wait on a lost one somewhere to go.
    .watch(nodes, (node) => [keyOf(node.metadata), ...isLost])
    .watch(tasks, ({ status }) => needsCare(status.nodeName))
    .watch(volumes, ({ status }) => needsCare(status.nodeName));
  reconciler.enqueue(HEARTBEATS);
  return reconciler.run(signal);
}
