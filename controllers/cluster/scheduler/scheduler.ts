// Holds each task until its dependencies are met, and then binds it to a node.

import type { Informer } from "../../../api/client/informer.ts";
import {
  type Deployment,
  Deployments,
  isRollingOut,
  isServing,
} from "../../../api/objects/deployment.ts";
import { Images } from "../../../api/objects/image.ts";
import { keyOf, refInNamespace, refOf, withCompleteCondition } from "../../../api/objects/meta.ts";
import { hasHostAccess, Namespaces } from "../../../api/objects/namespace.ts";
import { NetworkPolicies } from "../../../api/objects/network-policy.ts";
import { Nodes } from "../../../api/objects/node.ts";
import { policyOver } from "../../../api/objects/policy-rules.ts";
import {
  hasFinished,
  hasStarted,
  isCurrent,
  isReady,
  phaseOf,
  type Task,
  Tasks,
} from "../../../api/objects/task.ts";
import { clusterImagesOf } from "../../../api/objects/task/accessors.ts";
import { edgesOf, isSkippedForNow } from "../../../api/objects/task/gate.ts";
import type { TaskStatus } from "../../../api/objects/task/status.ts";
import { type Volume, Volumes } from "../../../api/objects/volume.ts";
import { ignoreErrors } from "../../../api/wire/status.ts";
import { timestamp } from "../../../system/clock.ts";
import { type Context, informerOf, type Loop } from "../../loop/context.ts";
import { Reconciler, type Result } from "../../loop/reconciler.ts";
import { ActiveTasks } from "./active-tasks.ts";
import { Binder } from "./binder.ts";
import { SchedulerCache } from "./cache.ts";
import { Locks } from "./locks.ts";
import { type ClusterLookup, heldStatus, type NextAction, nextAction } from "./next-action.ts";
import { SchedulingQueue } from "./queue.ts";
import { alreadySays, Unexplained } from "./unexplained.ts";
import { MAX_WRITES, Writes } from "./writes.ts";

/** Placement is one decision about the whole cluster, so there is one key. */
const CLUSTER = "cluster";

export const runScheduler: Loop = (context, signal) => new Scheduler(context).run(signal);

/** Decides, for each task that is on no node, whether it may start and where. */
class Scheduler {
  readonly #context: Context;
  readonly #reconciler: Reconciler;
  readonly #tasks: Informer<Task>;
  readonly #volumes: Informer<Volume>;
  readonly #deployments: Informer<Deployment>;
  readonly #lookup: ClusterLookup;
  readonly #policyOver: (task: Task) => string | undefined;
  readonly #cache = new SchedulerCache();
  readonly #queue = new SchedulingQueue();
  readonly #writes: Writes;
  readonly #binder: Binder;
  /** Tasks that have to be looked at again. */
  readonly #changed = new Set<string>();
  /** Deployments that a new or changed task depends on, and of which the cache may have an older version. */
  readonly #unconfirmed = new Set<string>();
  /** Tasks that wait for a predecessor to stop. */
  readonly #successors = new Set<string>();
  readonly #unexplained: Unexplained;
  readonly #locks = new Locks((key) => this.#changed.add(key));

  constructor(context: Context) {
    this.#context = context;
    this.#writes = new Writes(context);
    this.#unexplained = new Unexplained(context.clock);
    this.#tasks = informerOf(context, Tasks);
    this.#volumes = informerOf(context, Volumes);
    const nodes = informerOf(context, Nodes);
    const deployments = informerOf(context, Deployments);
    const namespaces = informerOf(context, Namespaces);
    const images = informerOf(context, Images);
    const policies = informerOf(context, NetworkPolicies);
    const policiesIn = policies.index(({ metadata }) => metadata.namespace);
    const active = new ActiveTasks();
    this.#policyOver = (task) =>
      policyOver(policiesIn(task.metadata.namespace ?? ""), task)?.metadata.name;
    this.#deployments = deployments;
    this.#lookup = {
      predecessorsOf: (task) => active.predecessorsOf(task),
      hasHostAccess: (name) => hasHostAccess(namespaces.get(name)),
      task: (key) => this.#tasks.get(key),
      deployment: (key) => deployments.get(key),
      image: (ref) => images.get(ref),
    };
    this.#binder = new Binder({
      ...this.#lookup,
      clock: context.clock,
      cache: this.#cache,
      queue: this.#queue,
      writes: this.#writes,
      unexplained: this.#unexplained,
      volume: (ref) => this.#volumes.get(ref),
      policyOver: this.#policyOver,
      write: (task, status, signal) => this.#write(task, status, signal),
    });

    const waitersOn = this.#tasks.index((task) =>
      task.status.phase === "Pending" || isSkippedForNow(task)
        ? edgesOf(task).flatMap(({ keys }) => keys)
        : undefined,
    );
    const wake = (key: string): void => {
      for (const waiter of waitersOn(key)) this.#changed.add(keyOf(waiter.metadata));
    };
    this.#tasks.onChange((after, before) => {
      const task = after ?? before;
      if (task === undefined) return;
      const key = keyOf(task.metadata);
      this.#writes.settle(key);
      this.#changed.add(key);
      if (after !== undefined && !isCurrent(after)) {
        for (const { dependency, keys } of edgesOf(after)) {
          if (dependency.kind === "Deployment") {
            for (const each of keys) this.#unconfirmed.add(each);
          }
        }
      }
      if (this.#cache.setTask(task, after?.status)) this.#queue.reopen();
      this.#locks.setTask(task, after?.status);
      if (outcomeOf(after) !== outcomeOf(before)) wake(key);
      if (active.change(after, before)) {
        for (const successor of this.#successors) this.#changed.add(successor);
      }
    });
    const reviewAllIn = (namespace: string | undefined): void => {
      for (const { metadata } of this.#tasks.list()) {
        if (metadata.namespace === namespace) this.#changed.add(keyOf(metadata));
      }
    };
    namespaces.onChange((after, before) => {
      if (hasHostAccess(after) !== hasHostAccess(before)) reviewAllIn(after?.metadata.name);
    });
    policies.onChange((after, before) => reviewAllIn((after ?? before)?.metadata.namespace));
    deployments.onChange(
      (after) => after && (isServing(after) || isRollingOut(after)) && wake(keyOf(after.metadata)),
    );
    const usersOf = this.#tasks.index((task) =>
      task.status.phase === "Pending"
        ? clusterImagesOf(task.spec).map((name) => keyOf(refInNamespace(task, name)))
        : undefined,
    );
    images.onChange((after, before) => {
      for (const { metadata } of usersOf(keyOf((after ?? before)?.metadata ?? { name: "" }))) {
        this.#changed.add(keyOf(metadata));
      }
      this.#queue.reopen();
    });
    nodes.onChange((after, before) => {
      this.#cache.setNode((after ?? before)?.metadata.name ?? "", after);
      this.#queue.reopen();
    });
    this.#volumes.onChange((after, before) => {
      this.#cache.changeVolume(after, before);
      this.#queue.reopen();
    });
    const always = (): string => CLUSTER;
    this.#reconciler = new Reconciler({ ...context, reconcile: (_, signal) => this.#pass(signal) })
      .watch(this.#tasks, always)
      .watch(nodes, always)
      .watch(deployments, always)
      .watch(namespaces, always)
      .watch(images, always)
      .watch(policies, always)
      .watch(this.#volumes, always);
  }

  run(signal: AbortSignal): Promise<void> {
    return this.#reconciler.run(signal);
  }

  async #pass(signal: AbortSignal): Promise<Result> {
    for (;;) {
      while (this.#unconfirmed.size > 0) await this.#confirmDeployments(signal);
      // A review may add tasks that have been reviewed already.
      for (const key of this.#changed) {
        this.#changed.delete(key);
        this.#review(key, signal);
      }
      const claim = this.#binder.bindWaiting(signal);
      if (claim === undefined && this.#changed.size > 0) continue;
      if (claim === undefined) return this.#explain(signal);
      // A Volume is placed before its first task, and nothing else is decided meanwhile.
      await this.#volumes.caughtUp(
        await this.#context.client.updateStatus(
          Volumes,
          claim.volume,
          { ...claim.volume.status, nodeName: claim.node },
          { signal },
        ),
        signal,
      );
    }
  }

  /**
   * One apply changes a Deployment and then what depends on it, but the two come by different watches.
   * A dependency is met only by the revision that was asked for, so the cache has to catch up.
   */
  async #confirmDeployments(signal: AbortSignal): Promise<void> {
    const keys = Array.from(this.#unconfirmed);
    this.#unconfirmed.clear();
    try {
      for (const key of keys) {
        const latest = await ignoreErrors(
          ["StorageReadError"],
          this.#context.client.find(Deployments, refOf(key), { signal }),
        );
        if (latest !== undefined) await this.#deployments.caughtUp(latest, signal);
      }
    } catch (error) {
      for (const key of keys) this.#unconfirmed.add(key);
      throw error;
    }
  }

  #review(key: string, signal: AbortSignal): void {
    const task = this.#tasks.get(key);
    const action = this.#actionFor(key, task);
    if (action?.next === "hold" && action.hold.reason === "WaitingForPredecessor") {
      this.#successors.add(key);
    } else this.#successors.delete(key);
    const waitsForNode = task !== undefined && action?.next === "place" && !this.#writes.binds(key);
    if (waitsForNode) this.#queue.enter(task, this.#policyOver(task));
    else this.#queue.leave(key);
    if (waitsForNode || action?.next === "hold") {
      this.#unexplained.note(key, action?.next === "hold" ? action.hold : undefined);
    } else this.#unexplained.drop(key);
    if (task === undefined || action?.next !== "move") return;
    if (this.#writes.has(key)) this.#writes.expect(key, action.status);
    else this.#write(task, action.status, signal);
  }

  /** A task joins the line for its lock once nothing else holds it back. */
  #actionFor(key: string, task: Task | undefined): NextAction | undefined {
    const now = (): string => timestamp(this.#context.clock);
    const action = task && nextAction(task, this.#lookup, now);
    if (task?.spec.lock === undefined || action?.next !== "place" || this.#writes.binds(key)) {
      this.#locks.leave(key);
      return action;
    }
    const hold = this.#locks.ask(task, now());
    return hold === undefined ? action : { next: "hold", hold };
  }

  /** Says why tasks wait, with the writes that binding has left over. */
  #explain(signal: AbortSignal): Result {
    const againInMs = this.#unexplained.take(
      () => this.#writes.size < MAX_WRITES / 8,
      (key, hold = this.#queue.classOf(key)?.blocked) => {
        const task = this.#tasks.get(key);
        if (task && hold && !this.#writes.has(key) && !alreadySays(task, hold)) {
          this.#write(task, heldStatus(task, hold, timestamp(this.#context.clock)), signal);
        }
      },
    );
    return againInMs === undefined ? undefined : { againInMs };
  }

  #write(task: Task, status: TaskStatus, signal: AbortSignal): void {
    this.#cache.setTask(task, status);
    this.#locks.setTask(task, status);
    void this.#writes.send(task, withCompleteCondition(status), signal);
  }
}

/** All that a dependent task can see of this one. */
function outcomeOf(task: Task | undefined): string {
  if (task === undefined) return "";
  if (hasFinished(task)) return phaseOf(task);
  if (isReady(task)) return "Ready";
  return hasStarted(task) ? "Started" : "";
}
