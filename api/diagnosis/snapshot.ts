import type { Kind } from "../objects/definition.ts";
import { type ApiObject, controllerOf } from "../objects/meta.ts";
import { type Task, Tasks } from "../objects/task.ts";
import { unsafeCast } from "../../system/json.ts";
import { Multimap } from "../../system/multimap.ts";

/** One namespace and the cluster's nodes, at one moment. */
export class ClusterSnapshot {
  readonly now: number;
  /** Whether some task holds room that it is going to give back. */
  readonly roomWillFree: boolean;
  readonly #objects = new Map<Kind, Map<string, ApiObject>>();
  readonly #managed = new Multimap<string | undefined, Task>();

  /** A kind that the user may not read is left out of `lists`. */
  constructor(lists: Iterable<[Kind, readonly ApiObject[]]>, now: number) {
    this.now = now;
    for (const [kind, items] of lists) {
      this.#objects.set(kind, new Map(items.map((object) => [object.metadata.name, object])));
    }
    for (const task of this.all(Tasks)) this.#managed.add(controllerOf(task)?.uid, task);
    this.roomWillFree = this.all(Tasks).some(
      ({ spec, status }) => status.phase === "Running" && spec.restartPolicy !== "Always",
    );
  }

  shows(kind: Kind): boolean {
    return this.#objects.has(kind);
  }

  find<T extends ApiObject>(kind: Kind<T>, name: string | undefined): T | undefined {
    return unsafeCast<T | undefined>(this.#objects.get(kind)?.get(name ?? ""));
  }

  /** By its title, such as `deployment/web`. */
  named(title: string): ApiObject | undefined {
    const [kindName, name] = title.split("/");
    const kind = Array.from(this.#objects.keys()).find(
      (each) => each.kind.toLowerCase() === kindName,
    );
    return kind && this.find(kind, name);
  }

  all<T extends ApiObject>(kind: Kind<T>): T[] {
    return unsafeCast<T[]>(Array.from(this.#objects.get(kind)?.values() ?? []));
  }

  /** The same object as it is here. Undefined if it has gone, or is of another kind than these. */
  latest({ metadata: { name, uid } }: ApiObject): ApiObject | undefined {
    return Array.from(this.#objects.values(), (objects) => objects.get(name)).find(
      (object) => object?.metadata.uid === uid,
    );
  }

  tasksOf(owner: ApiObject): Task[] {
    return Array.from(this.#managed.get(owner.metadata.uid));
  }
}
