// The runtime for jobs. Each is `orchctl job` as a process on the host, so it has a log, is stopped and
// outlives its agent as any process task does. But it needs no host access, so nothing reaches into it.

import { mkdir, writeFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { join } from "node:path";
import type { Duplex } from "node:stream";
import { pullSecretsOf } from "../../../../api/objects/task/accessors.ts";
import { FAILURE_FILE, JOB_FILE_FORMAT, type JobFile } from "../../../../api/wire/job-file.ts";
import { ApiError } from "../../../../api/wire/status.ts";
import { readText } from "../../../../system/files.ts";
import type { RunningState } from "../../state/assignment.ts";
import type { Engine } from "../docker/engine.ts";
import { type ProcessOptions, ProcessRuntime } from "../process/process-runtime.ts";
import type { ContainerRef, Execution, Exit, Launch } from "../runtime.ts";
import { resume } from "./pause.ts";

interface JobOptions extends Omit<ProcessOptions, "homeOf"> {
  /** What a job is told of its node. */
  factsFor(ref: ContainerRef): Pick<JobFile, "standIn" | "volumes" | "docker" | "processGroups">;
  engine: Engine | undefined;
}

export class JobRuntime extends ProcessRuntime {
  readonly #options: JobOptions;

  constructor(options: JobOptions) {
    super({ ...options, homeOf: () => undefined });
    this.#options = options;
  }

  override async start(launch: Launch): Promise<RunningState> {
    const adopted = await this.find(launch.ref);
    if (adopted !== undefined) return adopted;
    const { metadata, spec } = launch.ref.task;
    const { name, namespace = "", uid } = metadata;
    const content: JobFile = {
      format: JOB_FILE_FORMAT,
      job: spec.job ?? {},
      task: { name, namespace, uid },
      variables: launch.env,
      artifacts: (spec.artifacts ?? []).map(({ path }) => path),
      pullSecrets: pullSecretsOf(spec),
      ...this.#options.factsFor(launch.ref),
    };
    const folder = this.#options.folderOf(launch.ref);
    const file = join(folder, "job.json");
    await mkdir(folder, { recursive: true });
    await writeFile(file, JSON.stringify(content), { mode: 0o600 });
    const program = createRequire(import.meta.url).resolve("#orchctl");
    return super.start({
      ...launch,
      container: { command: [process.execPath, program, "job", file] },
      env: {},
    });
  }

  override async wait(ref: ContainerRef, signal: AbortSignal): Promise<Exit> {
    const exit = await super.wait(ref, signal);
    const { folderOf, factsFor, engine } = this.#options;
    // It may have been killed in the middle of a pause.
    if (ref.task.spec.job?.backup?.step === "copy") {
      await resume(engine, Object.values(factsFor(ref).volumes ?? {}));
    }
    const message =
      exit.exitCode === 0 ? undefined : await readText(join(folderOf(ref), FAILURE_FILE));
    return message
      ? { ...exit, cause: { reason: "Error", message: message.slice(0, 1000) } }
      : exit;
  }

  override async exec(): Promise<Execution> {
    throw unreachable();
  }

  override async files(): Promise<undefined> {
    return undefined;
  }

  override async connect(): Promise<Duplex> {
    throw unreachable();
  }
}

function unreachable(): Error {
  return new ApiError(
    "BadRequest",
    "this step is orchctl's own work, and has nothing to reach into",
  );
}
