import { getOwn } from "../../../system/json.ts";
import { type ApiObject, controllerOf } from "../../objects/meta.ts";
import type { ConfigProblem, Details, Reason } from "../../objects/reasons.ts";
import type { Task } from "../../objects/task.ts";
import { Label } from "../../objects/well-known.ts";
import type { Advice } from "../explanation.ts";
import { isStoppedReplica } from "../stopped-replicas.ts";
import { command } from "../finding.ts";

type Remedy = (task: Task, details: Details | undefined) => Advice[];

const advise =
  (text: string): Remedy =>
  () => [{ text }];

const checkProbe = advise(
  "Check that the probe asks for what the program serves, and gives it time to start.",
);

/** What mends each cause. One whose message already says so, or says it all, is not here. */
const REMEDIES: Partial<Record<Reason, Remedy>> = {
  ImagePullFailed: advise(
    "Correct the image, or give the task a login for its registry: imagePullSecrets or, for Compose, `docker login`.",
  ),
  ConfigMissing: (task, details) => configRemedies(task, details?.config),
  UnresolvedReference: advise("Correct the reference, or provide what it names."),
  OOMKilled: advise("Raise resources.limits.memory, or make it use less."),
  DiskLimitExceeded: advise("Raise the limit, or make it write less."),
  Timeout: advise("Raise its timeout, or find out from its output where it hangs."),
  NotReady: (task, details) =>
    details?.isWrongPort
      ? [
          {
            text: "Have it listen where its route leads, or change the route: in Compose, x-orchctl.port.",
          },
        ]
      : checkProbe(task, details),
  StartupProbeFailed: checkProbe,
  LivenessProbeFailed: checkProbe,
  BuildFailed: advise("Mend the Dockerfile or what it builds, and run the same command again."),
  VolumeMissing: advise("Apply a Volume of that name, or correct the task's volumes."),
  HostAccessWithdrawn: ({ metadata }) => [
    {
      text: "An administrator can grant it again",
      command: `orchctl label namespace ${metadata.namespace} ${Label.hostAccess}=true --overwrite`,
    },
  ],
  RuntimeUnavailable: ({ status }) => [
    { text: `Start Docker on ${status.nodeName}, and check it there`, command: "orchctl doctor" },
  ],
};

/** `about` is the task's status, or one of its ended attempts. */
export function remediesFor(task: Task, about: { reason?: string; details?: Details }): Advice[] {
  return getOwn(REMEDIES, about.reason ?? "")?.(task, about.details) ?? [];
}

export function configRemedies(user: ApiObject, config: ConfigProblem | undefined): Advice[] {
  if (config === undefined) {
    return [{ text: "Create or correct the Secret or ConfigMap that it needs." }];
  }
  const { name, problem, isPullSecret } = config;
  const kind = config.kind.toLowerCase();
  const createLogin = `create secret docker-registry ${name} --docker-server HOST --docker-username USER --docker-password PASSWORD`;
  switch (problem) {
    case "NotFound":
      return [
        isPullSecret
          ? command("Create the login", user, createLogin)
          : command("Create it", user, `create ${kind} ${name} --from-literal KEY=VALUE`),
      ];
    case "KeyNotFound":
      return [command("Add the key, or correct the reference", user, `edit ${kind}/${name}`)];
    case "Invalid":
      return [
        command("Name another Secret, or delete this one", user, `delete ${kind}/${name}`),
        command("Then make it again as a registry login", user, createLogin),
      ];
  }
}

/** A task of a Deployment or DaemonSet is replaced without being asked. */
export function startAgain(task: Task): Advice[] {
  const manager = controllerOf(task);
  if (manager === undefined || isStoppedReplica(task)) {
    return [command("Start it again", task, `restart task/${task.metadata.name}`)];
  }
  return manager.kind === "Run"
    ? [command("Run what did not succeed again", task, `retry run/${manager.name}`)]
    : [];
}
