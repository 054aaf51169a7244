import pLimit from "p-limit";
import { controllerOf, titleOf } from "../../../../api/objects/meta.ts";
import type { Task } from "../../../../api/objects/task.ts";
import { Label } from "../../../../api/objects/well-known.ts";
import type { Counters } from "../../../../api/wire/usage.ts";
import { type AgentContext, containerRefOf, runtimeFor } from "../context.ts";

/** Few enough to leave the engine free for starting things. */
const READINGS_AT_ONCE = 4;
const REQUEST_COUNT =
  /^orchctl_ingress_requests_total\{namespace="(.+?)",ingress="(.+?)",code="(\d+)"\} (\d+)$/gm;

/** `edgeMetrics` is in Prometheus's text format. */
export async function countersOf(agent: AgentContext, edgeMetrics: string): Promise<Counters> {
  const limit = pLimit(READINGS_AT_ONCE);
  const running = agent.assignments.list().filter(({ attempt }) => attempt.state === "running");
  // One that ends while it is measured is left out.
  const readings = await Promise.allSettled(
    running.map((assignment) =>
      limit(async () => ({
        id: `${assignment.key}.${assignment.attempt.number}`,
        namespace: assignment.task.metadata.namespace ?? "",
        workload: workloadOf(assignment.task),
        ...(await runtimeFor(agent, assignment).usage(containerRefOf(assignment))),
      })),
    ),
  );
  const ingresses = new Map<string, Counters["ingresses"][number]>();
  for (const [, namespace = "", name = "", code, count] of edgeMetrics.matchAll(REQUEST_COUNT)) {
    const counts = ingresses.get(`${namespace}/${name}`) ?? {
      namespace,
      name,
      requests: 0,
      errors: 0,
    };
    counts.requests += Number(count);
    counts.errors += Number(code) >= 500 ? Number(count) : 0;
    ingresses.set(`${namespace}/${name}`, counts);
  }
  return {
    tasks: readings.flatMap((each) => (each.status === "fulfilled" ? [each.value] : [])),
    ingresses: Array.from(ingresses.values()),
  };
}

/** What its usage is counted under. Runs and the like come and go, so they have no series of their own. */
function workloadOf(task: Task): string {
  const owner = controllerOf(task);
  if (owner === undefined) return titleOf(task);
  return task.metadata.labels?.[Label.revision] === undefined
    ? "other"
    : titleOf({ kind: owner.kind, metadata: owner });
}
