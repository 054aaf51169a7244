import { keyOf, controllerId } from "../../../api/objects/meta.ts";
import { allocatableOf, isNodeReady, type Node } from "../../../api/objects/node.ts";
import type { Task } from "../../../api/objects/task.ts";
import type { Amounts } from "../../../api/objects/task/accessors.ts";
import { isActive, type TaskStatus } from "../../../api/objects/task/status.ts";
import type { Volume } from "../../../api/objects/volume.ts";
import { Annotation, Label } from "../../../api/objects/well-known.ts";
import { bytes } from "../../../api/schema/units.ts";

/** What is reserved on one node. */
class NodeInfo implements Amounts {
  cpu = 0;
  memory = 0;
  disk = 0;
  tasks = 0;
  readonly hostPorts = new Counter();
  readonly gpus = new Counter();
  readonly families = new Counter();
}

class Counter {
  readonly #counts = new Map<string, number>();

  of(key: string): number {
    return this.#counts.get(key) ?? 0;
  }

  keys(): Iterable<string> {
    return this.#counts.keys();
  }

  add(key: string, amount: number): void {
    const count = this.of(key) + amount;
    if (count === 0) this.#counts.delete(key);
    else this.#counts.set(key, count);
  }
}

/** A node with everything that placement asks about it worked out. */
export interface Candidate {
  node: Node;
  ready: boolean;
  /** Its containers reach no other node's. It is not ruled out, since it may be the only one. */
  isolated: boolean;
  capacity: ReturnType<typeof allocatableOf>;
  images: ReadonlySet<string>;
  account: NodeInfo;
}

/** The numbers of the GPUs that no task has to itself. */
export function freeGpusOf({ capacity, account }: Candidate): string[] {
  return Array.from({ length: capacity.gpus }, (_, i) => String(i)).filter(
    (gpu) => account.gpus.of(gpu) === 0,
  );
}

/** Replicas of one revision, which are spread over nodes. */
export function spreadKey({ metadata }: Task): string | undefined {
  const revision = metadata.labels?.[Label.revision];
  return revision && `${controllerId({ metadata })}/${revision}`;
}

/** Tasks of a Run that has a `parallelism`. */
export function groupOf(task: Task): { id: string; limit: number } | undefined {
  const limit = Number(task.metadata.annotations?.[Annotation.parallelism]);
  return limit > 0 ? { id: controllerId(task) ?? "", limit } : undefined;
}

interface Reservation {
  node: string;
  reserved: NonNullable<TaskStatus["reserved"]>;
  family: string | undefined;
  group: string | undefined;
}

/** What every node has and holds, counting bindings that have been sent but not yet seen. */
export class SchedulerCache {
  readonly candidates = new Map<string, Candidate>();
  readonly activeInGroup = new Counter();
  readonly #accounts = new Map<string, NodeInfo>();
  readonly #holdings = new Map<string, Reservation>();
  #turn = this.candidates.values();

  /** Every candidate once, beginning where the last caller stopped. */
  *inTurn(): Iterable<Candidate> {
    for (let left = this.candidates.size; left > 0;) {
      const { value } = this.#turn.next();
      if (value === undefined) this.#turn = this.candidates.values();
      else {
        left--;
        yield value;
      }
    }
  }

  setNode(name: string, node: Node | undefined): void {
    if (node === undefined) this.candidates.delete(name);
    else {
      const images = new Set(node.status.images?.flatMap(({ names }) => names));
      this.candidates.set(name, {
        node,
        ready: isNodeReady(node),
        isolated: node.spec?.encryption === "Required" && node.status.wireguard === undefined,
        capacity: allocatableOf(node),
        images,
        account: this.#nodeInfo(name),
      });
    }
  }

  /** Records what a task holds if it has `status`. Returns whether that freed anything. */
  setTask(task: Task, status: TaskStatus | undefined): boolean {
    const key = keyOf(task.metadata);
    const before = this.#holdings.get(key);
    if (before !== undefined) this.#apply(before, -1);
    this.#holdings.delete(key);
    if (status?.nodeName === undefined || !isActive(status.phase)) return before !== undefined;

    const holding = {
      node: status.nodeName,
      reserved: status.reserved ?? { cpu: 0, memory: 0, disk: 0 },
      family: spreadKey(task),
      group: groupOf(task)?.id,
    };
    this.#holdings.set(key, holding);
    this.#apply(holding, 1);
    return before !== undefined && before.node !== holding.node;
  }

  /** Runs `decide` as if these tasks held nothing. */
  without<T>(keys: readonly string[], decide: () => T): T {
    const held = Array.from(new Set(keys)).flatMap((key) => this.#holdings.get(key) ?? []);
    for (const holding of held) this.#apply(holding, -1);
    try {
      return decide();
    } finally {
      for (const holding of held) this.#apply(holding, 1);
    }
  }

  changeVolume(after: Volume | undefined, before: Volume | undefined): void {
    if (before?.status.nodeName !== undefined) {
      this.#nodeInfo(before.status.nodeName).disk -= bytes(before.spec?.size);
    }
    if (after?.status.nodeName !== undefined) {
      this.#nodeInfo(after.status.nodeName).disk += bytes(after.spec?.size);
    }
  }

  #apply({ node, reserved, family, group }: Reservation, sign: 1 | -1): void {
    const account = this.#nodeInfo(node);
    account.cpu += sign * reserved.cpu;
    account.memory += sign * reserved.memory;
    account.disk += sign * reserved.disk;
    account.tasks += sign;
    for (const port of reserved.hostPorts ?? []) account.hostPorts.add(port, sign);
    for (const gpu of reserved.gpus ?? []) account.gpus.add(gpu, sign);
    if (family !== undefined) account.families.add(family, sign);
    if (group !== undefined) this.activeInGroup.add(group, sign);
  }

  #nodeInfo(node: string): NodeInfo {
    const account = this.#accounts.get(node) ?? new NodeInfo();
    this.#accounts.set(node, account);
    return account;
  }
}
