// One task that is described by the flags of `run`, and not by a file.

import { applyAll } from "../api/apply/apply.ts";
import { built, type Manifest, unlessEmpty } from "../api/formats/manifest.ts";
import { Deployments } from "../api/objects/deployment.ts";
import { controllerOf, titleOf } from "../api/objects/meta.ts";
import { hasFinished, Tasks } from "../api/objects/task.ts";
import type { Port } from "../api/objects/task/container.ts";
import type { TaskSpec } from "../api/objects/task/spec.ts";
import { Label } from "../api/objects/well-known.ts";
import { oneOffLike } from "../api/objects/workloads.ts";
import { mapValues } from "../system/json.ts";
import type { FileFlags } from "./apply/file-flags.ts";
import { checkFor } from "./apply/load.ts";
import { Uploads } from "./apply/uploads.ts";
import { badUsage, failure, interruption } from "./exit.ts";
import type { ClusterFlags } from "./flags.ts";
import { applyAndFollow } from "./follow/apply-and-follow.ts";
import { attach, type TerminalFlags, wantsTerminal } from "./follow/interact.ts";
import { findOne } from "./kinds.ts";
import { openSession } from "./session.ts";

export interface OneTaskFlags extends ClusterFlags, Partial<FileFlags>, TerminalFlags {
  like?: string;
  timeout?: number;
  image?: string;
  command?: boolean;
  env?: Record<string, string>;
  labels?: Record<string, string>;
  publish?: Port[];
  restart?: string;
  retries?: number;
}

export function taskFrom(
  name: string,
  args: string[],
  flags: OneTaskFlags,
  like?: TaskSpec,
): Manifest {
  const { image = like?.image, command, env, labels, publish, restart, retries } = flags;
  if (image === undefined && args.length === 0 && like === undefined) {
    throw badUsage(
      /\.(ya?ml|json)$/.test(name)
        ? `to run a file, use -f ${name}`
        : "a task needs --image, or a command after --",
    );
  }
  const argv =
    image === undefined || command || typeof like?.command === "string"
      ? { command: args, args: undefined }
      : { args };
  const literal = like?.expandArgs
    ? mapValues(argv, (words) => words?.map((word) => word.replaceAll("$", "$$$$")))
    : argv;
  const spec = {
    ...like,
    image,
    ...(args.length > 0 && literal),
    env: unlessEmpty({ ...like?.env, ...env }),
    ports: publish,
    restartPolicy: restart,
    retries,
    stdin: flags.stdin,
    tty: flags.tty || undefined,
  };
  return built(
    { apiVersion: Tasks.apiVersion, kind: Tasks.kind, metadata: { name, labels }, spec },
    () => ({ file: `task ${name}` }),
  );
}

/** A task that is like a workload, or that this terminal is joined to. */
export async function runOneOff(name: string, args: string[], flags: OneTaskFlags): Promise<void> {
  const session = await openSession(flags);
  const model =
    flags.like === undefined
      ? undefined
      : (await findOne(session, [flags.like], Deployments)).object;
  const like = model && oneOffLike(model);
  if (model !== undefined && like === undefined) {
    throw badUsage(`--like takes a task, a deployment or a daemonset, not ${titleOf(model)}`);
  }
  const taken = await session.client.find(Tasks, { namespace: session.namespace, name });
  if (
    taken !== undefined &&
    (!hasFinished(taken) ||
      taken.metadata.labels?.[Label.service] !== undefined ||
      controllerOf(taken))
  ) {
    throw failure(
      `${titleOf(taken)} already exists, and is running or belongs to something else; choose another name`,
    );
  }

  const tty = wantsTerminal(flags);
  const { [Label.project]: project, [Label.service]: service } = model?.metadata.labels ?? {};
  const labels = {
    ...(project && { [Label.project]: project }),
    ...(service && { [Label.like]: service }),
    ...flags.labels,
  };
  const manifests = await checkFor(
    session,
    [taskFrom(name, args, { ...flags, tty, labels }, like)],
    flags,
  );
  if (taken !== undefined) await session.client.delete(Tasks, taken.metadata, { force: true });
  if (!flags.stdin && !tty) {
    return applyAndFollow(
      session.client,
      manifests,
      { timeoutMs: flags.timeout, uploads: new Uploads(), local: false },
      interruption(),
    );
  }
  const [created] = await applyAll(session.client, manifests, {});
  await attach(
    session,
    created?.after.metadata ?? { name },
    { stdin: flags.stdin, tty },
    flags.timeout,
  );
}
