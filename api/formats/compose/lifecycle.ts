import { describeCycle, findCycle } from "../../objects/cycles.ts";
import type { Dependency, TaskSpec } from "../../objects/task/spec.ts";
import { didYouMean } from "../../schema/field-error.ts";
import { unlessEmpty } from "../manifest.ts";
import type { FieldLocation } from "../field-location.ts";
import { probeOf, usesImageHealthcheck } from "./container.ts";
import { lastOfEach } from "./layers.ts";
import type { Project } from "./project.ts";
import type { ComposeService } from "./service.ts";
import { EXTENSION } from "./shapes.ts";

/** What a service becomes, and when it is started again. */
export interface WorkloadLifecycle {
  kind: "Task" | "Deployment" | "DaemonSet";
  replicas: number | undefined;
  /** Another service waits for it to finish. */
  awaited: boolean;
  /** Another service waits for it to be healthy. */
  needsHealth: boolean;
  restart: Pick<TaskSpec, "restartPolicy" | "retries" | "backoff">;
}

interface ServiceDependency {
  name: string;
  condition: string;
  required: boolean;
  location: FieldLocation;
}

const COMPLETED = "service_completed_successfully";

/** Those of a service and of its sidecars. To wait for a sidecar is to wait for its task to start. */
function serviceDependenciesOf(service: ComposeService, { mainOf }: Project): ServiceDependency[] {
  const ofSidecars = service.sidecars
    .flatMap(writtenDependenciesOf)
    .filter(({ name }) => name !== service.name && mainOf.get(name) !== service.name);
  const all = [...ofSidecars, ...writtenDependenciesOf(service)].map((dependency) => {
    const main = mainOf.get(dependency.name);
    return main === undefined
      ? dependency
      : { ...dependency, name: main, condition: "service_started" };
  });
  return lastOfEach(all, ({ name, condition }) => `${name} ${condition}`);
}

function writtenDependenciesOf({ fields }: ComposeService): ServiceDependency[] {
  const dependsOn = fields.entries("depends_on");
  const linked = fields
    .items("links")
    .map((link) => [link.value.split(":")[0] ?? "", { ...link, value: null }] as const);
  return Array.from(new Map([...linked, ...dependsOn]), ([name, { value, location }]) => ({
    name,
    condition: value?.condition ?? "service_started",
    required: value?.required ?? true,
    location,
  }));
}

/** The services that others wait to see finished. Throws if any wait for each other. */
export function awaitedIn(project: Project): Set<string> {
  const { services } = project;
  const needs = new Map(
    Array.from(services, ([name, service]) => [name, serviceDependenciesOf(service, project)]),
  );
  const cycle = findCycle(needs.keys(), (name) => (needs.get(name) ?? []).map((need) => need.name));
  const culprit = services.get(cycle?.[0] ?? "");
  if (cycle !== undefined && culprit !== undefined) {
    throw culprit.fields.locationOf("depends_on").refusal(describeCycle(cycle));
  }
  return new Set(
    Array.from(needs.values())
      .flat()
      .flatMap(({ name, condition }) => (condition === COMPLETED ? [name] : [])),
  );
}

/** The services that others wait to see healthy. */
export function healthAwaitedIn(project: Project): Set<string> {
  return new Set(
    Array.from(project.services.values())
      .flatMap((service) => serviceDependenciesOf(service, project))
      .flatMap(({ name, condition }) => (condition === "service_healthy" ? [name] : [])),
  );
}

export function lifecycleOf(
  service: ComposeService,
  { awaited, needsHealth }: Pick<WorkloadLifecycle, "awaited" | "needsHealth">,
  isRelease: boolean,
): WorkloadLifecycle {
  const { fields } = service;
  const { mode, replicas = fields.get("scale") } = fields.get("deploy") ?? {};
  const restart = restartOf(service);
  const common = { replicas, awaited, needsHealth, restart };
  if (fields.get(EXTENSION)?.verify) {
    if (mode === "global" || restart.restartPolicy === "Always" || (replicas ?? 1) !== 1) {
      throw fields
        .locationOf(EXTENSION, "verify")
        .refusal("is for a service that runs once, and this one is kept running or has replicas");
    }
    return { ...common, kind: "Task", awaited: true };
  }
  if (mode === "global") return { ...common, kind: "DaemonSet" };
  const once =
    restart.restartPolicy === undefined
      ? replicas === undefined || awaited
      : restart.restartPolicy !== "Always";
  if (!once || (replicas ?? 1) !== 1) return { ...common, kind: "Deployment" };
  if (!isRelease || awaited || isOneShot(service, restart)) return { ...common, kind: "Task" };
  // Only a Deployment can start a successor first. One that may yet turn out to be a job completes, and stays so.
  const restartPolicy = needsHealth || serves(service) ? "Always" : "OnFailure";
  return { ...common, kind: "Deployment", restart: { restartPolicy, ...restart } };
}

function serves(service: ComposeService): boolean {
  return listens(service) || probeOf(service) !== undefined;
}

function listens({ fields }: ComposeService): boolean {
  return (
    fields.items("ports").length + fields.items("expose").length > 0 ||
    fields.get(EXTENSION)?.domain !== undefined
  );
}

function isOneShot(
  service: ComposeService,
  { restartPolicy }: WorkloadLifecycle["restart"],
): boolean {
  return restartPolicy === "Never" && !listens(service);
}

/** Under `apply`, which has no Release to do so, a verification waits for all the other services. */
export function awaitedByVerification(
  service: ComposeService,
  { services, loader }: Project,
  lives: ReadonlyMap<string, WorkloadLifecycle>,
): Dependency[] {
  const verifies = ({ fields }: ComposeService): boolean => fields.get(EXTENSION)?.verify === true;
  if (loader.context.isRelease || !verifies(service)) return [];
  return Array.from(services).flatMap(([name, other]): Dependency[] => {
    const { kind = "DaemonSet", awaited } = lives.get(name) ?? {};
    return verifies(other) || kind === "DaemonSet"
      ? []
      : [{ kind, name: other.objectName, when: awaited ? "Success" : "Ready" }];
  });
}

const CONDITIONS = {
  none: "Never",
  no: "Never",
  "on-failure": "OnFailure",
  any: "Always",
  always: "Always",
  "unless-stopped": "Always",
} as const;

function restartOf({ fields }: ComposeService): WorkloadLifecycle["restart"] {
  const policy = fields.get("deploy")?.restart_policy;
  if (policy !== undefined) {
    const { condition = "any", delay, max_attempts: attempts, window } = policy;
    if (attempts && CONDITIONS[condition] === "Always") {
      fields
        .locationOf("deploy", "restart_policy", "max_attempts")
        .warn("is honoured only with the condition on-failure");
    }
    return {
      restartPolicy: CONDITIONS[condition],
      retries: (condition === "on-failure" && attempts) || undefined,
      backoff: unlessEmpty({ initial: delay, max: delay, resetAfter: window }),
    };
  }
  const given = fields.last("restart");
  if (!given?.value) return {};
  if (/^(no|false|none)$/.test(given.value)) return { restartPolicy: "Never" };
  if (/^(always|unless-stopped)$/.test(given.value)) return { restartPolicy: "Always" };
  const [matched, attempts] = /^on-failure(?::(\d{1,9}))?$/.exec(given.value) ?? [];
  if (matched === undefined) {
    throw given.location.refusal(
      "must be no, always, unless-stopped, on-failure or on-failure:COUNT",
    );
  }
  return { restartPolicy: "OnFailure", retries: Number(attempts) || undefined };
}

export function dependenciesOf(
  service: ComposeService,
  project: Project,
  lives: ReadonlyMap<string, WorkloadLifecycle>,
): Dependency[] {
  const { services, dormant } = project;
  return serviceDependenciesOf(service, project).flatMap(
    ({ name, condition, required, location }): Dependency[] => {
      const [other, lifecycle] = [services.get(name), lives.get(name)];
      if (other === undefined || lifecycle === undefined) {
        if (!required) return [];
        const profile = dormant.get(name)?.[0];
        throw location.refusal(
          profile === undefined
            ? `there is no service "${name}"${didYouMean(name, Array.from(services.keys()))}`
            : `"${name}" is off; pass --profile ${profile}`,
        );
      }
      if (condition === COMPLETED) {
        if (lifecycle.kind === "Task") {
          return [{ name: other.objectName, when: required ? "Success" : "Any" }];
        }
        throw location.refusal(`"${name}" is kept running or has replicas, so it never completes`);
      }
      if (lifecycle.kind === "DaemonSet") {
        location.warn("is not honoured: nothing can wait for a global service");
        return [];
      }
      if (
        condition === "service_healthy" &&
        probeOf(other) === undefined &&
        !usesImageHealthcheck(other)
      ) {
        location.warn(`waits only for "${name}" to start: its healthcheck is turned off`);
      }
      return [
        {
          kind: lifecycle.kind,
          name: other.objectName,
          when: condition === "service_healthy" ? "Ready" : "Started",
        },
      ];
    },
  );
}
