import type { ValidatedManifest } from "../../api/apply/check.ts";
import { pullSpecOf } from "../../api/apply/pull.ts";
import type { Client } from "../../api/client/client.ts";
import { isKind } from "../../api/objects/definition.ts";
import { refInNamespace, titleOf } from "../../api/objects/meta.ts";
import { hasReason } from "../../api/objects/reasons.ts";
import { hasFinished, preflightMetadata, type Task, Tasks } from "../../api/objects/task.ts";
import type { TaskSpec } from "../../api/objects/task/spec.ts";
import { Label } from "../../api/objects/well-known.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { randomHex } from "../../system/digest.ts";
import { failure } from "../exit.ts";
import { note } from "../output/terminal.ts";
import { awaitObject } from "../watching.ts";

/**
 * Pulls the new image of each Compose service that runs as a Task, and fails if that does. A Task has
 * no rollout to do so: it stops as soon as it is changed.
 */
export async function pullFirst(
  client: Client,
  manifests: readonly ValidatedManifest[],
  waiting: <T>(work: (signal: AbortSignal) => Promise<T>) => Promise<T>,
): Promise<void> {
  for (const { object } of manifests) {
    if (!isKind(Tasks, object) || object.metadata.labels?.[Label.service] === undefined) continue;
    const spec = pullSpecOf(object.spec);
    if (spec.image === undefined) continue;
    const running = await client.find(Tasks, object.metadata);
    if (running?.status.phase !== "Running" || running.spec.image === spec.image) continue;

    note(`Pulling ${spec.image} before ${titleOf(running)} stops.`);
    const pulled = await waiting((signal) => pull(client, running, spec, signal));
    if (pulled !== undefined && hasReason(pulled.status, "ImagePullFailed")) {
      throw failure(`nothing was changed, since ${pulled.status.message}`);
    }
  }
}

/** The preflight as it ended, or as it was when it turned out to be stuck. */
async function pull(
  client: Client,
  running: Task,
  spec: TaskSpec,
  signal: AbortSignal,
): Promise<Task | undefined> {
  const { name, labels = {} } = running.metadata;
  const { metadata } = await client.create(Tasks, {
    metadata: preflightMetadata(running, refInNamespace(running, `${name}.pull-${randomHex(4)}`), {
      project: labels[Label.project],
      node: running.status.nodeName,
    }),
    spec,
  });
  const isOver = (task: Task | undefined): boolean =>
    task === undefined ||
    hasFinished(task) ||
    hasReason(task.status, "ImagePullFailed", "Unschedulable");
  try {
    const ended = await awaitObject(
      client,
      Tasks,
      metadata,
      (task) => (isOver(task) ? { task } : undefined),
      signal,
    );
    return ended.task;
  } finally {
    await ignoreErrors(["NotFound"], client.delete(Tasks, metadata));
  }
}
