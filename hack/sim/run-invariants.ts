import { isKind, type Kind } from "../../api/objects/definition.ts";
import { type ApiObject, controllerOf } from "../../api/objects/meta.ts";
import { type Run, Runs } from "../../api/objects/run.ts";
import { type Task, Tasks } from "../../api/objects/task.ts";
import { isActive, isFinished } from "../../api/objects/task/status.ts";
import { Annotation, Label } from "../../api/objects/well-known.ts";

interface Stored {
  all<T extends ApiObject>(kind: Kind<T>): T[];
}

/** What has to hold of locks, `finally` steps and computed matrices after every write. */
export class RunInvariants {
  readonly #stored: Stored;
  /** By try of a Run, the generation in which its `finally` step was bound. */
  readonly #finals = new Map<string, number>();
  readonly #settled = new Set<string>();

  constructor(stored: Stored) {
    this.#stored = stored;
  }

  /** Returns the promises that this write has broken. */
  committed(object: ApiObject): string[] {
    if (isKind(Runs, object)) return this.#ofRun(object);
    return isKind(Tasks, object) && object.status.phase === "Scheduled"
      ? [...this.#ofLock(object), ...this.#ofFinal(object)]
      : [];
  }

  #ofLock({ spec: { lock } }: Task): string[] {
    const holders = this.#stored
      .all(Tasks)
      .filter(
        ({ spec, status }) => lock !== undefined && spec.lock === lock && isActive(status.phase),
      );
    return holders.length > 1
      ? [`${holders.map(({ metadata }) => metadata.name).join(" and ")} hold one lock`]
      : [];
  }

  #ofFinal(task: Task): string[] {
    const { name, generation, annotations } = task.metadata;
    const run = this.#stored
      .all(Runs)
      .find(({ metadata }) => metadata.uid === controllerOf(task)?.uid);
    if (run === undefined || annotations?.[Annotation.finally] === undefined) return [];
    const key = `${run.metadata.uid}/${run.metadata.generation}`;
    const earlier = this.#finals.get(key) ?? generation;
    this.#finals.set(key, generation);
    const isEarly = this.#tasksOf(run).some(
      (other) => other !== task && !isFinished(other.status.phase),
    );
    return [
      ...(earlier === generation ? [] : [`${name} ran twice in one try`]),
      ...(isEarly ? [`${name} ran before the other steps had ended`] : []),
    ];
  }

  #ofRun(run: Run): string[] {
    const { spec, metadata } = run;
    const shards = Math.max(1, (spec.snapshot.variables?.["SHARDS"]?.match(/\d/g) ?? []).length);
    return this.#newlySettled(run).flatMap(({ name, matrix }) => {
      const tasks = this.#tasksOf(run).filter(
        (task) => task.metadata.labels?.[Label.step] === name,
      );
      const hasRun = tasks.some((task) => task.status.phase === "Completed");
      const isWhole =
        tasks.every((task) => isFinished(task.status.phase)) &&
        (!hasRun || tasks.length === (matrix ? shards : 1));
      return isWhole ? [] : [`${metadata.name} completed without all of ${name}`];
    });
  }

  /**
   * The steps that this write is the first to count as a success. A user may delete their tasks
   * afterwards, even while `finally` steps run, and the Run's result stands.
   */
  #newlySettled({ spec, status, metadata }: Run): Run["spec"]["snapshot"]["tasks"] {
    if (status.observedGeneration !== metadata.generation) return [];
    const hasCompleted = status.phase === "Completed";
    if (!hasCompleted && status.result !== "Completed") return [];
    const { tasks, finally: finals = [] } = spec.snapshot;
    const keyOf = (step: string): string => `${metadata.uid}/${metadata.generation}/${step}`;
    const steps = (hasCompleted ? [...tasks, ...finals] : tasks).filter(
      ({ name }) => !this.#settled.has(keyOf(name)),
    );
    for (const { name } of steps) this.#settled.add(keyOf(name));
    return steps;
  }

  #tasksOf({ metadata }: Run): Task[] {
    return this.#stored.all(Tasks).filter((task) => controllerOf(task)?.uid === metadata.uid);
  }
}
