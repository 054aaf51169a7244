import { createHash } from "node:crypto";
import { isKind, type Kind } from "../../api/objects/definition.ts";
import { type Deployment, Deployments } from "../../api/objects/deployment.ts";
import { type ApiObject, isDeleting } from "../../api/objects/meta.ts";
import { Pipelines } from "../../api/objects/pipeline.ts";
import { hasEnded, Runs } from "../../api/objects/run.ts";
import { hasFinished, isCurrent, Tasks } from "../../api/objects/task.ts";
import { dependenciesOf, namesIn } from "../../api/objects/task/accessors.ts";
import { isActive, isFinished } from "../../api/objects/task/status.ts";
import type { Change } from "../../api/store/store.ts";
import { AssignmentStore } from "../../controllers/node/state/assignment-store.ts";
import { unsafeCast } from "../../system/json.ts";
import { NODE_MILLICORES, type SimulatedNode } from "./node.ts";
import { RunInvariants } from "./run-invariants.ts";
import type { Container } from "./runtime.ts";

/** Three failed probes, a second apart, and some room. */
const STALE_READY_MS = 4500;

/** Watches the store and the machines, through none of the product's own reasoning, and notes each broken promise. */
export class Invariants {
  readonly violations: string[] = [];
  /** Writes other than to Leases and Events, which an idle cluster still makes. */
  writes = 0;
  starts = 0;
  readonly #trace = createHash("sha256");
  readonly #objects = new Map<string, ApiObject>();
  /** `NAME PHASE` for each phase that a task has ever been in. */
  readonly #reached = new Set<string>();
  /** The owners of tasks that have ended three times. */
  readonly #oftenKilled = new Set<string | undefined>();
  readonly #ofRuns = new RunInvariants(this);
  readonly #attempts = new Set<string>();
  readonly #startsOf = new Map<string, number>();
  /** For each life of an agent, since when it could have known that a container does not answer. */
  readonly #silentSince = new WeakMap<AssignmentStore, Map<Container, number>>();
  readonly #nodes: () => readonly SimulatedNode[];

  constructor(nodes: () => readonly SimulatedNode[]) {
    this.#nodes = nodes;
  }

  /** The same for two runs only if they made the same writes. */
  get fingerprint(): string {
    return this.#trace.copy().digest("hex").slice(0, 12);
  }

  all<T extends ApiObject>(kind: Kind<T>): T[] {
    return Array.from(this.#objects.values()).filter((object) => isKind(kind, object));
  }

  committed({ key, value }: Change): void {
    if (!key.startsWith("objects/") || /^objects\/(leases|events)/.test(key)) return;
    this.writes++;
    this.#trace.update(`${key} ${key.startsWith("objects/nodes") || value}`);
    if (value === undefined) return void this.#objects.delete(key);
    const object = unsafeCast<ApiObject>(JSON.parse(value));
    this.#objects.set(key, object);
    this.violations.push(...this.#ofRuns.committed(object));
    if (!isKind(Tasks, object)) return;

    const { phase, nodeName, history = [] } = object.status;
    if (history.length >= 3) this.#oftenKilled.add(object.metadata.ownerReferences?.[0]?.uid);
    this.#reached
      .add(`${object.metadata.name} ${phase}`)
      .add(`${object.metadata.name} ${isFinished(phase) ? "ended" : ""}`);
    const reserved = this.all(Tasks).reduce(
      (sum, { status }) =>
        sum +
        (status.nodeName === nodeName && isActive(status.phase) ? (status.reserved?.cpu ?? 0) : 0),
      0,
    );
    this.#require(
      reserved <= NODE_MILLICORES,
      `node ${nodeName} is overcommitted, with ${reserved}m`,
    );
  }

  started(container: Container): void {
    const { key, attempt, task } = container.ref;
    const {
      metadata: { name, uid, generation },
      spec,
    } = task;
    this.starts++;
    this.#require(
      !this.#attempts.has(`${key}/${attempt}`),
      `attempt ${attempt} of ${name} started twice`,
    );
    this.#attempts.add(`${key}/${attempt}`);

    for (const dependency of dependenciesOf(spec)) {
      const { when = "Success" } = dependency;
      const needed = {
        Success: "Completed",
        Failure: "Failed",
        Any: "ended",
        Ready: "Running",
        Started: "Running",
      }[when];
      // Copies have failed if any has.
      const isMet = namesIn(dependency)[when === "Failure" ? "some" : "every"]((other) =>
        this.#reached.has(`${other} ${needed}`),
      );
      this.#require(isMet, `${name} started before ${dependency.name} was ${needed}`);
    }
    const once = spec.restartPolicy === undefined && spec.retries === undefined;
    const starts = (this.#startsOf.get(`${uid}/${generation}`) ?? 0) + 1;
    this.#startsOf.set(`${uid}/${generation}`, starts);
    this.#require(!once || starts === 1, `${name}, which runs once, started twice`);
    const copies = this.#running().filter(({ ref }) => ref.task.metadata.uid === uid).length;
    this.#require(
      copies === 1 || !(once || spec.onNodeLoss === "Wait"),
      `${name}, which waits on node loss, has two copies`,
    );

    // Every task that mounts anything is a database with one replica, and writes the one folder of its node.
    const neighbours = this.#nodes()
      .find(({ engine }) => Array.from(engine.containers.values()).includes(container))
      ?.engine.containers.values();
    const writers = Array.from(neighbours ?? []).filter(
      ({ ref, exit }) => exit === undefined && ref.task.spec.volumes !== undefined,
    );
    this.#require(
      writers.length <= 1,
      `${writers.map(({ ref }) => ref.task.metadata.name).join(" and ")} write one folder`,
    );
  }

  /** An agent does not go on calling a probed task ready once it has stopped answering. */
  checkReadiness(now: number): void {
    for (const { agent, engine, assignments } of this.#nodes()) {
      if (!agent.alive || assignments === undefined) continue;
      const since = this.#silentSince.get(assignments) ?? new Map<Container, number>();
      this.#silentSince.set(assignments, since);
      for (const container of engine.containers.values()) {
        if (container.exit === undefined && !container.hung) continue;
        since.set(container, since.get(container) ?? now);
        const { attempt, desiredState } = assignments.get(container.ref.key) ?? {};
        const isCalledReady =
          desiredState === "run" &&
          attempt?.state === "running" &&
          attempt.number === container.ref.attempt &&
          attempt.kill === undefined &&
          attempt.health?.ready === true;
        this.#require(
          !isCalledReady || now - (since.get(container) ?? now) < STALE_READY_MS,
          `${container.ref.task.metadata.name} stays ready though it does not answer`,
        );
      }
    }
  }

  /** What is not yet as it must be once faults and changes have stopped. */
  unsettled(): string[] {
    const tasks = this.all(Tasks);
    const uids = new Set(Array.from(this.#objects.values(), ({ metadata }) => metadata.uid));
    const running = tasks
      .filter(({ status }) => status.phase === "Running")
      .map(({ metadata, status }) => `${metadata.uid}.${status.binding}`)
      .toSorted();
    const things = (what: string, some: readonly ApiObject[]): string[] =>
      some.map(({ metadata }) => `${metadata.name} ${what}`);
    const containers = this.#nodes().flatMap(({ engine }) =>
      Array.from(engine.containers.values()),
    );
    return [
      ...things("is still being deleted", Array.from(this.#objects.values()).filter(isDeleting)),
      ...things(
        "is orphaned",
        Array.from(this.#objects.values()).filter(({ metadata }) =>
          metadata.ownerReferences?.some(({ uid }) => !uids.has(uid)),
        ),
      ),
      ...things(
        "has a Run that was never made",
        this.all(Pipelines).filter(
          (each) => !isCurrent(each) || each.status.requests !== undefined,
        ),
      ),
      ...things(
        "has not ended",
        this.all(Runs).filter((run) => !hasEnded(run)),
      ),
      ...things(
        "is not ready",
        this.all(Deployments).filter(
          (each) =>
            !isCurrent(each) ||
            !this.#isAtRest(each) ||
            each.status.replicas !== each.spec.replicas,
        ),
      ),
      ...things(
        "has neither finished nor stays running",
        tasks.filter(
          (task) =>
            !hasFinished(task) &&
            !(
              task.spec.restartPolicy === "Always" &&
              task.status.ready === true &&
              isCurrent(task)
            ),
        ),
      ),
      ...containers
        .filter(({ hung }) => hung)
        .map(({ ref }) => `${ref.task.metadata.name} hangs and is not restarted`),
      ...(containers
        .map(({ ref }) => ref.key)
        .toSorted()
        .join() === running.join()
        ? []
        : ["the containers are not exactly those of the running tasks"]),
    ];
  }

  /** Faults that end a new task again and again look like a crash loop, so going back is right then. */
  #isAtRest({ metadata, spec, status }: Deployment): boolean {
    return status.phase === "RolledBack"
      ? this.#oftenKilled.has(metadata.uid) && status.readyReplicas === spec.replicas
      : status.phase === "Ready";
  }

  #running(): Container[] {
    return this.#nodes()
      .flatMap(({ engine }) => Array.from(engine.containers.values()))
      .filter(({ exit }) => exit === undefined);
  }

  #require(holds: boolean, violation: string): void {
    if (!holds) this.violations.push(violation);
  }
}
