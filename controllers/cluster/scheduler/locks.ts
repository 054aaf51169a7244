import { keyOf } from "../../../api/objects/meta.ts";
import type { Cause } from "../../../api/objects/reasons.ts";
import { isCurrent, type Task } from "../../../api/objects/task.ts";
import { isActive, type TaskStatus } from "../../../api/objects/task/status.ts";
import { byText } from "../../../system/json.ts";
import { Multimap } from "../../../system/multimap.ts";

interface Entry {
  key: string;
  name: string;
  lock: string;
  /** When it was first held back by nothing else. */
  since: string;
}

/**
 * A task holds its lock for as long as it is on a node, counting a binding that has been sent but not
 * yet seen. So there is nothing to release, however it ends.
 */
export class Locks {
  readonly #holders = new Entries();
  readonly #waiters = new Entries();
  readonly #wake: (key: string) => void;

  /** `wake` hears of each waiting task whose turn may have come, or gone. */
  constructor(wake: (key: string) => void) {
    this.#wake = wake;
  }

  /** Records whether a task holds a lock if it has `status`. One that is changed keeps the lock that it ran under. */
  setTask(task: Task, status: TaskStatus | undefined): void {
    const key = keyOf(task.metadata);
    const isOnNode = status !== undefined && isActive(status.phase);
    const entry = isOnNode ? (this.#holders.get(key) ?? entryOf(task, "")) : undefined;
    this.#wakeFor(this.#holders.set(key, entry));
  }

  /** Puts a task in line, and says why it may not be bound yet. */
  ask(task: Task, now: string): Cause | undefined {
    const key = keyOf(task.metadata);
    const recorded = isCurrent(task) ? task.status.details?.since : undefined;
    const fresh = entryOf(task, recorded ?? now);
    const known = this.#waiters.get(key);
    const own = known?.lock === fresh?.lock ? known : fresh;
    this.#wakeFor(this.#waiters.set(key, own));
    if (own === undefined) return undefined;

    const [holder] = this.#holders.of(own.lock);
    const [first] = Array.from(this.#waiters.of(own.lock)).toSorted(
      (a, b) => byText(a.since, b.since) || byText(a.key, b.key),
    );
    const ahead = holder ?? first;
    if (ahead === undefined || ahead === own) return undefined;
    return {
      reason: "WaitingForLock",
      message: `waits for the lock ${task.spec.lock}, which ${ahead.name} ${holder ? "holds" : "gets first"}`,
      details: { task: ahead.name, since: own.since },
    };
  }

  leave(key: string): void {
    this.#wakeFor(this.#waiters.set(key, undefined));
  }

  #wakeFor(locks: readonly string[]): void {
    for (const lock of locks) for (const { key } of this.#waiters.of(lock)) this.#wake(key);
  }
}

function entryOf({ metadata, spec }: Task, since: string): Entry | undefined {
  if (spec.lock === undefined) return undefined;
  return {
    key: keyOf(metadata),
    name: metadata.name,
    lock: `${metadata.namespace}/${spec.lock}`,
    since,
  };
}

class Entries {
  readonly #byKey = new Map<string, Entry>();
  readonly #byLock = new Multimap<string, Entry>();

  get(key: string): Entry | undefined {
    return this.#byKey.get(key);
  }

  of(lock: string): ReadonlySet<Entry> {
    return this.#byLock.get(lock);
  }

  /** Returns the locks for which that was a change. */
  set(key: string, entry: Entry | undefined): string[] {
    const before = this.#byKey.get(key);
    if (before === entry) return [];
    if (before !== undefined) this.#byLock.delete(before.lock, before);
    if (entry === undefined) this.#byKey.delete(key);
    else {
      this.#byKey.set(key, entry);
      this.#byLock.add(entry.lock, entry);
    }
    return [before, entry].flatMap((each) => each?.lock ?? []);
  }
}
