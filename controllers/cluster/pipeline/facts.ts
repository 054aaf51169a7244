import { phaseOfAll } from "../../../api/objects/task/status.ts";
import type { Facts } from "../../../api/objects/pipeline/facts.ts";
import type { Run } from "../../../api/objects/run.ts";
import { displayNameOf, phaseOf, type Task } from "../../../api/objects/task.ts";
import { SOURCE_STEP } from "../../../api/objects/task/job.ts";
import { mapValues } from "../../../system/json.ts";
import type { RunPlan, StepTasks } from "./run-plan.ts";

/** What a Run's conditions and placeholders read, as things stand. */
export function factsOf(run: Run, plan: RunPlan, tasks: StepTasks): Facts {
  const { pipeline, number, trigger = "", snapshot, variables, source } = run.spec;
  const steps = Array.from(plan.steps.keys(), (name) => {
    const copies = tasks.of(name);
    const outputs = Object.fromEntries(
      copies.flatMap(({ status }) => Object.entries(status.outputs ?? {})),
    );
    return [name, { result: phaseOfAll(copies.map(phaseOf)) ?? "Pending", outputs }] as const;
  });
  const found = snapshot.source && tasks.of(SOURCE_STEP)[0]?.status.outputs;
  const ref = found?.["ref"] ?? source?.ref ?? "";
  const under = (prefix: string): string =>
    ref.startsWith(prefix) ? ref.slice(prefix.length) : "";
  const all = Array.from(plan.steps.values()).flatMap(({ step, isFinal }) =>
    isFinal ? [] : tasks.of(step.name),
  );
  return {
    // A webhook's variable is empty if its body lacked the field.
    vars: {
      ...mapValues(snapshot.webhook?.variables ?? {}, () => ""),
      ...snapshot.variables,
      ...variables,
    },
    tasks: Object.fromEntries(steps),
    run: {
      id: run.metadata.name,
      number: BigInt(number),
      pipeline,
      trigger,
      result: run.status.result ?? "",
      cause: causeOf(run, all),
    },
    source: {
      git: snapshot.source?.git ?? "",
      ref,
      branch: under("refs/heads/"),
      tag: under("refs/tags/"),
      commit: found?.["commit"] ?? source?.commit ?? "",
    },
  };
}

function causeOf({ status }: Run, tasks: readonly Task[]): string {
  if (status.result === "Completed") return "";
  const failed = tasks.filter(
    (task) => phaseOf(task) === "Failed" && task.spec.allowFailure !== true,
  );
  if (status.reason !== "TaskFailed" || failed.length === 0) return status.message ?? "";
  return failed
    .slice(0, 3)
    .map((task) => `${displayNameOf(task)} failed: ${task.status.message}`)
    .join("; ");
}
