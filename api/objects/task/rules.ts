import { isIP } from "node:net";
import {
  duplicates,
  type Path,
  type FieldError,
  problemIf,
  withPathPrefix,
} from "../../schema/field-error.ts";
import type { Container } from "./container.ts";
import { implicationsOf } from "./implications.ts";
import { edits } from "./job.ts";
import { jobProblems, pathsOutside, stepFieldProblems } from "./step-rules.ts";
import { PROBE_FIELDS } from "./probe.ts";
import {
  dependenciesOf,
  isGate,
  portNumber,
  portsOf,
  referencesOf,
  runtimeOf,
  usesHostNetwork,
} from "./accessors.ts";
import { sysctlProblem } from "./settings.ts";
import type { TaskSpec } from "./spec.ts";

/** What is wrong with a whole spec. In a pipeline, that is a step with its defaults applied. */
export function specProblems(spec: TaskSpec): FieldError[] {
  const containers = located(spec);
  const volumes = new Set(spec.volumes?.map(({ name }) => name));
  return [
    ...problemIf(
      isGate(spec) && !(spec.approval || spec.undecided || spec.verdict),
      [],
      "needs an image, a command, or both",
    ),
    ...(runtimeOf(spec) === "job" ? jobProblems(spec) : []),
    ...stepFieldProblems(spec),
    ...(runtimeOf(spec) === "process" ? processProblems(spec) : []),
    ...problemIf(
      spec.retries !== undefined && spec.restartPolicy === "Always",
      ["retries"],
      "has no meaning with restartPolicy Always, which never gives up",
    ),
    ...problemIf(
      (spec.retries ?? 0) > 0 && spec.restartPolicy === "Never",
      ["retries"],
      "contradicts restartPolicy Never; remove one of them",
    ),
    ...problemIf(
      spec.hostNetwork === true && spec.publishAllPorts === true,
      ["publishAllPorts"],
      "has no meaning with hostNetwork",
    ),
    ...problemIf(
      spec.imageJob !== undefined &&
        (spec.image ?? spec.command ?? spec.initContainers ?? spec.sidecars) !== undefined,
      ["imageJob"],
      "runs no image, command or other container",
    ),
    ...Object.keys(spec.sysctls ?? {}).flatMap((name) => {
      const message = sysctlProblem(name, spec.hostNetwork === true);
      return message === undefined ? [] : [{ path: ["sysctls", name], message }];
    }),
    ...probeProblems(spec),
    ...dependenciesOf(spec).flatMap(({ kind, when = "Ready" }, i) =>
      problemIf(
        kind === "Deployment" && when !== "Ready" && when !== "Started",
        ["dependsOn", i, "when"],
        "must be Ready or Started, since a Deployment never ends",
      ),
    ),
    ...duplicates(
      spec.volumes,
      ({ name }) => name,
      (i) => ["volumes", i, "name"],
    ),
    ...duplicates(
      spec.artifacts,
      ({ name }) => name,
      (i) => ["artifacts", i, "name"],
    ),
    ...duplicates(
      portsOf(spec),
      ({ name }) => name,
      (i) => ["ports", i, "name"],
    ),
    ...duplicates(
      containers,
      ({ container }) => container.name,
      (i) => [...(containers[i]?.path ?? []), "name"],
    ),
    ...containers.flatMap(({ container, path }) =>
      withPathPrefix(path, containerProblems(container, spec, volumes)),
    ),
  ];
}

const STEP_ONLY = [
  "fetch",
  "artifacts",
  "injectApiToken",
  "lock",
  "inputs",
  "cache",
  "source",
  "undecided",
  "verdict",
] as const;

/** What only a pipeline's step can have. */
export function stepOnlyProblems(spec: TaskSpec): FieldError[] {
  const message = "works only in a pipeline";
  return [
    ...STEP_ONLY.flatMap((field) => problemIf(Boolean(spec[field]), [field], message)),
    ...problemIf(edits(spec.job), ["job"], message),
    ...problemIf(spec.job?.backup !== undefined, ["job"], "works only for a BackupPlan"),
    ...problemIf(
      referencesOf(spec).some(({ source }) => source === "tasks" || source === "objects"),
      ["env"],
      `a reference to tasks or objects ${message}`,
    ),
  ];
}

/** Each field that reaches past the container into its node. */
export function hostAccessOf(spec: TaskSpec): FieldError[] {
  return [
    ...problemIf(
      runtimeOf(spec) === "process" && !isGate(spec),
      [],
      "a task without an image runs on the host",
    ),
    ...implicationsOf(spec, "hostAccess").map(({ path, hostAccess = "" }) => ({
      path,
      message: hostAccess,
    })),
  ];
}

function located(spec: TaskSpec): { container: Container & { name?: string }; path: Path }[] {
  const auxContainers = (["initContainers", "sidecars"] as const).flatMap((field) =>
    (spec[field] ?? []).map((container, i) => ({ container, path: [field, i] })),
  );
  return [{ container: spec, path: [] }, ...auxContainers];
}

export function isProcessVariable(name: string): boolean {
  return /^[A-Za-z_]\w*$/.test(name);
}

function processProblems(spec: TaskSpec): FieldError[] {
  const message = "needs an image: a task without one is a process on the host";
  return [
    ...implicationsOf(spec, "needsImage").map(({ path }) => ({ path, message })),
    ...Object.keys(isGate(spec) ? {} : { ...spec.variables, ...spec.env }).flatMap((name) =>
      problemIf(
        !isProcessVariable(name),
        ["env", name],
        "a process's variables are named with letters, digits and _",
      ),
    ),
    ...pathsOutside(spec),
  ];
}

function probeProblems(spec: TaskSpec): FieldError[] {
  const actions = [
    ...PROBE_FIELDS.map((field) => ({ action: spec[field], path: [field] })),
    { action: spec.lifecycle?.preStop, path: ["lifecycle", "preStop"] },
  ];
  return actions.flatMap(({ action, path }) => {
    const port = (
      action?.httpGet ?? (action && "tcpSocket" in action ? action.tcpSocket : undefined)
    )?.port;
    return problemIf(
      port !== undefined && portNumber(spec, port) === undefined,
      path,
      `the task has no port named "${port}"`,
    );
  });
}

function containerProblems(
  container: Container,
  spec: TaskSpec,
  volumes: ReadonlySet<string>,
): FieldError[] {
  return [
    ...duplicates(
      container.volumeMounts,
      ({ mountPath }) => mountPath,
      (i) => ["volumeMounts", i, "mountPath"],
    ),
    ...(container.volumeMounts ?? []).flatMap(({ name }, i) =>
      problemIf(
        !volumes.has(name),
        ["volumeMounts", i, "name"],
        `the task has no volume named "${name}"`,
      ),
    ),
    ...(container.ports ?? []).flatMap(({ containerPort, hostPort = containerPort, hostIP }, i) => [
      ...problemIf(
        hostIP !== undefined && isIP(hostIP) === 0,
        ["ports", i, "hostIP"],
        "must be an IP address",
      ),
      ...problemIf(
        usesHostNetwork(spec) && hostPort !== containerPort,
        ["ports", i, "hostPort"],
        "must equal containerPort on the host's network",
      ),
    ]),
  ];
}
