import { type ApiObject, controllerOf } from "../../objects/meta.ts";
import type { Task } from "../../objects/task.ts";
import { Label } from "../../objects/well-known.ts";
import type { Advice } from "../explanation.ts";
import { command } from "../finding.ts";

/** What mends each cause. One whose message already says so, or says it all, is not here. */
export function remediesFor(task: Task, cause: string, message: string): Advice[] {
  switch (cause) {
    case "ImagePullFailed":
      return [{ text: "Correct the image, or give the task imagePullSecrets for its registry." }];
    case "ConfigMissing":
      return configRemedies(task, message);
    case "UnresolvedReference":
      return [{ text: "Correct the reference, or provide what it names." }];
    case "OOMKilled":
      return [{ text: "Raise resources.limits.memory, or make it use less." }];
    case "DiskLimitExceeded":
      return [{ text: "Raise the limit, or make it write less." }];
    case "Timeout":
      return [{ text: "Raise its timeout, or find out from its output where it hangs." }];
    case "ProbeFailed":
      return [
        {
          text: "Check that the probe asks for what the program serves, and gives it time to start.",
        },
      ];
    case "VolumeMissing":
      return [{ text: "Apply a Volume of that name, or correct the task's volumes." }];
    case "HostAccessWithdrawn":
      return [
        {
          text: "An administrator can grant it again",
          command: `orchctl label namespace ${task.metadata.namespace} ${Label.hostAccess}=true --overwrite`,
        },
      ];
    case "RuntimeUnavailable":
      return [
        {
          text: `Start Docker on ${task.status.nodeName}, and check it there`,
          command: "orchctl doctor",
        },
      ];
    default:
      return [];
  }
}

/** For a message that names a Secret or ConfigMap which is missing, or lacks a key. */
export function configRemedies(user: ApiObject, message: string): Advice[] {
  const login = /secret (\S+), named in imagePullSecrets/.exec(message)?.[1];
  if (login !== undefined) {
    return [
      command(
        "Create the login",
        user,
        `create secret docker-registry ${login} --docker-server HOST --docker-username USER --docker-password PASSWORD`,
      ),
    ];
  }
  const [, kind, name, lack] =
    /\b(secret|configmap) (\S+) (does not exist|has no key)/.exec(message) ?? [];
  if (kind === undefined) return [];
  return lack === "has no key"
    ? [command("Add the key, or correct the reference", user, `edit ${kind}/${name}`)]
    : [command("Create it", user, `create ${kind} ${name} --from-literal KEY=VALUE`)];
}

/** A task of a Deployment or DaemonSet is replaced without being asked. */
export function startAgain(task: Task): Advice[] {
  const manager = controllerOf(task);
  if (manager === undefined) {
    return [command("Start it again", task, `restart task/${task.metadata.name}`)];
  }
  return manager.kind === "Run"
    ? [command("Run what did not succeed again", task, `retry run/${manager.name}`)]
    : [];
}
