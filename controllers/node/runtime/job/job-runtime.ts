// The runtime for jobs. Each is `orchctl job` as a process on the host, so it has a log, is stopped and
// outlives its agent as any process task does. But it needs no host access, so nothing reaches into it.

import { mkdir, writeFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { join } from "node:path";
import type { Duplex } from "node:stream";
import { pullSecretsOf } from "../../../../api/objects/task/accessors.ts";
import { JOB_FILE_FORMAT, type JobFile } from "../../../../api/wire/job-file.ts";
import { ApiError } from "../../../../api/wire/status.ts";
import type { RunningState } from "../../state/assignment.ts";
import { type ProcessOptions, ProcessRuntime } from "../process/process-runtime.ts";
import type { Execution, Launch } from "../runtime.ts";

export class JobRuntime extends ProcessRuntime {
  readonly #folderOf: ProcessOptions["folderOf"];
  readonly #standIn: string | undefined;

  constructor(options: Omit<ProcessOptions, "homeOf">, standIn: string | undefined) {
    super({ ...options, homeOf: () => undefined });
    this.#folderOf = options.folderOf;
    this.#standIn = standIn;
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
      standIn: this.#standIn,
    };
    const folder = this.#folderOf(launch.ref);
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

  override async exec(): Promise<Execution> {
    throw unreachable();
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
