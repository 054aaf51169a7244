/** A change to one place in the product, which the simulation has to notice. */
export interface Bug {
  file: string;
  replace: string;
  with: string;
  /** The violation that shows it. */
  shows: RegExp;
}

export const BUGS: Record<string, Bug> = {
  "uncounted-binding": {
    file: "controllers/cluster/scheduler/scheduler.ts",
    replace: "this.#cache.setTask(task, status);",
    with: "",
    shows: /overcommitted/,
  },
  "always-replace": {
    file: "controllers/cluster/node-lifecycle/node-loss.ts",
    replace: 'onNodeLossOf(spec) === "Replace"',
    with: "true",
    shows: /two copies|runs once, started twice/,
  },
  "unsaved-ending": {
    file: "controllers/node/state/assignment-store.ts",
    replace: "this.#persistence.save(this.#unsaved);",
    with: "",
    shows: /started twice|containers are not exactly/,
  },
  "unguarded-writer": {
    file: "controllers/node/agent/attempt/runner.ts",
    replace: "this.#predecessors.holdOf(assignment)",
    with: "undefined",
    shows: /write one folder/,
  },
  "trusting-prober": {
    file: "controllers/node/prober/prober.ts",
    replace: "probe === assignment.task.spec.readinessProbe",
    with: "false",
    shows: /stays ready/,
  },
  "eager-gate": {
    file: "api/objects/task/gate.ts",
    replace: 'when !== "Ready" || other === undefined || !isReady(other)',
    with: "other === undefined || !isReady(other)",
    shows: /started before/,
  },
};
