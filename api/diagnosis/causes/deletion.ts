import { textAt } from "../../../system/json.ts";
import { isKind } from "../../objects/definition.ts";
import { type ApiObject, isDeleting, controllerOf, titleOf } from "../../objects/meta.ts";
import { CONTENTS_FINALIZER, Namespaces } from "../../objects/namespace.ts";
import { isNodeReady, Nodes } from "../../objects/node.ts";
import { Runs } from "../../objects/run.ts";
import { hasFinished, Tasks } from "../../objects/task.ts";
import { volumesOf } from "../../objects/task/accessors.ts";
import { Volumes } from "../../objects/volume.ts";
import { Finalizer } from "../../objects/well-known.ts";
import { deletionHoldOf } from "../deletion-hold.ts";
import { command, type Finding, progressing, unhealthy } from "../finding.ts";
import type { ClusterSnapshot } from "../snapshot.ts";

/** The cluster removes these itself. */
const OURS: readonly string[] = [...Object.values(Finalizer), CONTENTS_FINALIZER];

export function examineDeletion(object: ApiObject, snapshot: ClusterSnapshot): Finding {
  const { name, finalizers = [] } = object.metadata;
  const title = titleOf(object);
  const message = `is being deleted, and waits for ${deletionHoldOf(object) || "what it holds to go"}`;
  if (finalizers.some((finalizer) => !OURS.includes(finalizer))) {
    return unhealthy(
      "Finalizer",
      message,
      { text: "Start the controller that the finalizer belongs to." },
      command("Or skip its clean-up", object, `delete ${title} --force`),
    );
  }

  if (object.kind === Namespaces.kind) {
    return {
      ...progressing("Deleting", message),
      next: [{ text: "See what holds them", command: `orchctl why -n ${name}` }],
    };
  }

  const node = snapshot.find(Nodes, textAt(object, "status", "nodeName"));
  if (node !== undefined && !isNodeReady(node)) {
    return {
      ...unhealthy(
        "Deleting",
        message,
        command("Or delete it without waiting", object, `delete ${title} --force`),
      ),
      related: [{ to: node }],
    };
  }
  if (isKind(Volumes, object) && object.status.message !== undefined) {
    return unhealthy(
      "EraseFailed",
      `is being deleted, but ${object.status.message}`,
      { text: `Remove that folder on ${object.status.nodeName}, and the deletion finishes.` },
      command("Or leave its files behind", object, `delete ${title} --force`),
    );
  }
  const user =
    object.kind === Volumes.kind
      ? snapshot
          .all(Tasks)
          .find(
            (task) =>
              !hasFinished(task) &&
              task.status.nodeName !== undefined &&
              volumesOf(task.spec).includes(name),
          )
      : undefined;
  return user === undefined
    ? progressing(
        "Deleting",
        message,
        [...snapshot.tasksOf(object), ...deletingDependentsOf(object, snapshot)].map((to) => ({
          to,
        })),
      )
    : unhealthy(
        "VolumeInUse",
        `is being deleted, but ${titleOf(user)} still uses it`,
        command("Save what you need of its data", object, `cp ${title}:/ saved`),
        command(
          "Then stop that task, which lets the data be erased",
          object,
          `stop ${titleOf(user)}`,
        ),
      );
}

/** A Pipeline's deletion waits for its Runs, and a Run's for its workspace. */
function deletingDependentsOf(owner: ApiObject, snapshot: ClusterSnapshot): ApiObject[] {
  return [...snapshot.all(Runs), ...snapshot.all(Volumes)].filter(
    (each) => controllerOf(each)?.uid === owner.metadata.uid && isDeleting(each),
  );
}
