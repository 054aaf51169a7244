// What a retry runs again.

import { hasComputedMatrix } from "../../../api/objects/pipeline/spec.ts";
import { hasFinished, phaseOf, type Task } from "../../../api/objects/task.ts";
import { Annotation } from "../../../api/objects/well-known.ts";
import { inOrder } from "../../../system/ordering.ts";
import { type PlannedStep, type RunPlan, StepTasks } from "./run-plan.ts";

export type Repeat =
  | { action: "restart"; task: Task }
  /** It goes back to being undecided. */
  | { action: "reset"; task: Task }
  | { action: "delete"; task: Task };

/**
 * Each comes after those of the steps that it waits for. A task that has `token` has been dealt with,
 * and still counts as repeated, so the answer holds after a crash half way.
 */
export function repeatsFor(plan: RunPlan, tasks: readonly Task[], token: string): Repeat[] {
  const byStep = new StepTasks(tasks);
  const isDone = ({ metadata }: Task): boolean =>
    metadata.annotations?.[Annotation.restart] === token;
  const isCutShort = (task: Task): boolean =>
    phaseOf(task) === "Failed" || phaseOf(task) === "Stopped";
  const isIncomplete = ({ step }: PlannedStep): boolean =>
    byStep.of(step.name).length < byStep.copiesOf(step);

  const steps = Array.from(plan.steps.values());
  const unsuccessful = steps.filter(
    (planned) =>
      // A service is always stopped in the end, and starts again only if a step needs it.
      !(planned.isService && plan.isFollowed(planned.step.name)) &&
      (isIncomplete(planned) ||
        byStep.of(planned.step.name).some((task) => isDone(task) || isCutShort(task))),
  );
  const whole = repeatedWhole(
    plan,
    unsuccessful.map(({ step }) => step.name),
  );

  const ordered = inOrder(steps, ({ before }) =>
    before.flatMap((name) => plan.steps.get(name) ?? []),
  );
  return ordered.flatMap((planned): Repeat[] => {
    const own = byStep.of(planned.step.name);
    const isWhole = planned.isFinal || whole.has(planned.step.name);
    const wanted = own.filter(
      (task) =>
        !isDone(task) &&
        hasFinished(task) &&
        (isWhole ||
          (isCutShort(task) && unsuccessful.includes(planned)) ||
          (phaseOf(task) === "Skipped" && task.spec.verdict === undefined)),
    );
    const isReset = ({ spec }: Task): boolean =>
      planned.isLate && (isWhole || Boolean(spec.undecided ?? spec.verdict));
    const first = own.find(({ metadata }) => metadata.name.endsWith(".0"));
    if (
      hasComputedMatrix(planned.step) &&
      (isIncomplete(planned) || first === undefined || wanted.some(isReset))
    ) {
      const deletions = own
        .filter((task) => task !== first)
        .map((task) => ({ action: "delete", task }) as const);
      return first === undefined ? deletions : [...deletions, { action: "reset", task: first }];
    }
    return wanted.map((task) => ({ action: isReset(task) ? "reset" : "restart", task }));
  });
}

/** What follows a repeated step, each service that one needs, and the steps between that service and it. */
function repeatedWhole(plan: RunPlan, unsuccessful: readonly string[]): Set<string> {
  const fed = new Set<string>();
  for (;;) {
    const followers = plan.descendantsOf([...unsuccessful, ...fed]);
    const needed = Array.from(plan.ancestorsOf([...unsuccessful, ...followers]));
    const services = needed.filter((name) => plan.steps.get(name)?.isService);
    const afterServices = plan.descendantsOf(services);
    const more = needed.filter((name) => afterServices.has(name) && !fed.has(name));
    if (more.length === 0) return new Set([...followers, ...services, ...fed]);
    for (const name of more) fed.add(name);
  }
}
