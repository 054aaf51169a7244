import type { RuntimeName } from "../../../api/objects/task/accessors.ts";
import type { Context } from "../../loop/context.ts";
import { BuilderRuntime } from "../runtime/builder/builder-runtime.ts";
import type { DockerRuntime } from "../runtime/docker/docker-runtime.ts";
import type { Engine } from "../runtime/docker/engine.ts";
import type { ImageCache } from "../runtime/docker/images.ts";
import type { Folders } from "../runtime/folders.ts";
import { JobRuntime } from "../runtime/job/job-runtime.ts";
import { ProcessRuntime } from "../runtime/process/process-runtime.ts";
import type { ContainerRef } from "../runtime/runtime.ts";
import { PLATFORM } from "./cluster/machine.ts";
import type { AgentContext } from "./context.ts";
import { backupFactsFor } from "./launch/backup-jobs.ts";
import { loginsOf } from "./launch/inputs.ts";
import { volumeFolder } from "./launch/mounts.ts";

export interface Docker {
  engine: Engine;
  images: ImageCache;
  runtime: DockerRuntime;
}

/** Whoever has started a throwaway cluster. */
export interface Caller {
  cwd: string;
  env: NodeJS.ProcessEnv;
  /** Where its steps' caches outlast it. */
  caches: string;
}

interface Parts {
  runtimes: readonly RuntimeName[];
  folders: Folders;
  docker: Docker | undefined;
  caller?: Caller;
  agent(): AgentContext;
}

export function createRuntimes(
  { client, clock }: Context,
  { runtimes, folders, docker, caller, agent }: Parts,
): AgentContext["runtimes"] {
  const { PATH, HOME, LANG } = process.env;
  const onHost = { clock, folderOf: (ref: ContainerRef) => folders.attempt(ref) };
  const homeOf = ({ key, task: { spec } }: ContainerRef): string | undefined => {
    if (spec.workspace === undefined) return spec.source === undefined ? caller?.cwd : undefined;
    return volumeFolder(agent(), agent().assignments.get(key), spec.workspace.volume);
  };
  return {
    docker: docker?.runtime,
    builder:
      docker &&
      new BuilderRuntime({
        client,
        clock,
        ...docker,
        folders,
        platform: PLATFORM,
        logins: (task, signal) => loginsOf(agent(), task, signal),
      }),
    process: runtimes.includes("process")
      ? new ProcessRuntime({ ...onHost, homeOf, env: caller?.env ?? { PATH, HOME, LANG } })
      : undefined,
    job: new JobRuntime({
      ...onHost,
      env: { PATH, LANG, ...proxyVariables() },
      engine: docker?.engine,
      factsFor: (ref) =>
        ref.task.spec.job?.backup ? backupFactsFor(agent(), ref) : { standIn: caller?.cwd },
    }),
  };
}

/** git may need them to reach its host. */
function proxyVariables(): NodeJS.ProcessEnv {
  return Object.fromEntries(
    Object.entries(process.env).filter(([name]) => /^(https?|no)_proxy$/i.test(name)),
  );
}
