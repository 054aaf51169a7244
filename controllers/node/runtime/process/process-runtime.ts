// The runtime for tasks that have no image.

import { existsSync, mkdirSync } from "node:fs";
import { join, resolve } from "node:path";
import type { Duplex } from "node:stream";
import type { Cause } from "../../../../api/objects/reasons.ts";
import { graceMsOf } from "../../../../api/objects/task/accessors.ts";
import { argvOf } from "../../../../api/objects/task/probe.ts";
import { bytes } from "../../../../api/schema/units.ts";
import type { TimedLog } from "../../../../api/wire/timed-log.ts";
import type { Bytes } from "../../../../system/bytes.ts";
import { type Clock, sleep, timestamp } from "../../../../system/clock.ts";
import { dial } from "../../../../system/dial.ts";
import { KeyedMutex } from "../../../../system/keyed-mutex.ts";
import { signalProcess } from "../../../../system/signals.ts";
import { sizeOfTree } from "../../../../system/trees.ts";
import { coalesced } from "../../../../system/wakeup.ts";
import type { RunningState } from "../../state/assignment.ts";
import {
  type ContainerRef,
  type ExecRequest,
  type Execution,
  type Exit,
  type Files,
  type Launch,
  type Runtime,
  StartError,
} from "../runtime.ts";
import { execOnHost } from "./exec.ts";
import { dropOldSegments, readSegments } from "./log-files.ts";
import { which, withSystemShell } from "./programs.ts";
import { ShimClient } from "./shim-client.ts";
import { type ProcessStatus, readStatus } from "./status-file.ts";
import { isRunning, MARKER, membersOf, memoryOf, type Process, readProcesses } from "./table.ts";

export interface ProcessOptions {
  clock: Clock;
  /** The task's own folder. */
  folderOf(ref: ContainerRef): string;
  /** Where it starts, if not in a scratch folder. */
  homeOf(ref: ContainerRef): string | undefined;
  /** What it inherits. */
  env: NodeJS.ProcessEnv;
}

/** How often a task that an earlier agent started is looked at. */
const POLL_MS = 250;
/** What a command leaves running gets this long between TERM and KILL. */
const LEFTOVER_GRACE_MS = 1000;
/** Reading every process is not cheap. After a reading, the next waits this many times as long, and is shared. */
const SURVEY_REST = 25;
const MAX_SURVEY_REST_MS = 500;

/** Runs tasks as process groups on the host. A task's state is the files that its shim writes. */
export class ProcessRuntime implements Runtime {
  readonly #options: ProcessOptions;
  readonly #shim: ShimClient;
  /** By folder, the stops that are under way, so that a task is signalled once however many ask. */
  readonly #stops = new KeyedMutex();
  #nextSurveyAt = -Infinity;

  constructor(options: ProcessOptions) {
    this.#options = options;
    this.#shim = new ShimClient(options.clock);
  }

  async check(): Promise<void> {}

  async pull(): Promise<undefined> {
    return undefined;
  }

  async start({
    ref,
    container: { command = [], args },
    env: given,
  }: Launch): Promise<RunningState> {
    const adopted = await this.find(ref);
    if (adopted !== undefined) return adopted;
    const folder = this.#options.folderOf(ref);
    const cwd = await this.resolve(ref, ".");
    const env: Record<string, string> = { ...this.#environment(ref, given), PWD: cwd };
    const scriptName = typeof command === "string" && args !== undefined ? ["sh"] : [];
    const argv = [...withSystemShell(argvOf(command)), ...scriptName, ...(args ?? [])];
    mkdirSync(join(folder, "scratch"), { recursive: true });
    if (!existsSync(cwd)) {
      throw new StartError(
        "attempt",
        "StartFailed",
        `the working folder ${cwd} does not exist on its node`,
      );
    }
    if (which(argv[0] ?? "", env["PATH"], cwd) === undefined) {
      throw new StartError(
        "attempt",
        "ExecutableNotFound",
        `there is no executable "${argv[0]}" on its node. Install it, give its full path, or give the task an image.`,
        { exitCode: 127 },
      );
    }

    const maxDrainMs = graceMsOf(ref.task.spec);
    const error = await this.#shim.start({ folder, argv, cwd, env, maxDrainMs });
    if (error?.transient === true) throw new Error(error.message);
    if (error !== undefined) {
      throw new StartError("attempt", "StartFailed", `it could not be started: ${error.message}`);
    }
    return (await this.find(ref)) ?? { startedAt: timestamp(this.#options.clock) };
  }

  async find(ref: ContainerRef): Promise<RunningState | undefined> {
    const status = readStatus(this.#options.folderOf(ref));
    return status && { startedAt: new Date(status.startedAt).toISOString() };
  }

  async wait(ref: ContainerRef, signal: AbortSignal): Promise<Exit> {
    const { clock, folderOf } = this.#options;
    const folder = folderOf(ref);
    for (let polls = 0; this.#isRunning(ref); polls++) {
      if (polls > 1) await dropOldSegments(folder);
      if (this.#isRunning(ref)) await this.#shim.nextChange(folder, POLL_MS, signal);
      signal.throwIfAborted();
    }
    const { exit, closed } = readStatus(folder) ?? {};
    // With no exit, its shim has died. Nothing can watch it any more, so it must not run on.
    const graceMs = exit === undefined ? graceMsOf(ref.task.spec) : LEFTOVER_GRACE_MS;
    if (closed !== true) await this.stop(ref, graceMs, signal);
    return {
      exitCode: exit?.code,
      outOfMemory: false,
      finishedAt: new Date(exit?.at ?? clock.date()).toISOString(),
    };
  }

  stop(ref: ContainerRef, graceMs: number, signal: AbortSignal): Promise<void> {
    const { clock, folderOf } = this.#options;
    const folder = folderOf(ref);
    return this.#stops.run(folder, async () => {
      const deadline = clock.now() + graceMs;
      const group = this.#liveStatus(ref)?.group;
      if (graceMs > 0) signalAll(await this.#members(ref), group, "SIGTERM");
      while (clock.now() < deadline && (await this.#members(ref)).length > 0) {
        await this.#shim.nextChange(folder, Math.min(50, deadline - clock.now()), signal);
        signal.throwIfAborted();
      }
      await this.#killAll(ref);

      // Its last output is still on its way to the disk.
      const patience = clock.now() + 2 * LEFTOVER_GRACE_MS;
      while (this.#liveStatus(ref) !== undefined && clock.now() < patience) {
        await this.#shim.nextChange(folder, 20, signal);
        signal.throwIfAborted();
      }
    });
  }

  async restart(): Promise<void> {
    throw new Error("a process task has no sidecars");
  }

  logs(ref: ContainerRef, follow: boolean, signal: AbortSignal): TimedLog {
    const folder = this.#options.folderOf(ref);
    return readSegments(folder, async () => {
      if (!follow || signal.aborted || this.#liveStatus(ref) === undefined) return false;
      await this.#shim.nextChange(folder, 50, signal);
      return true;
    });
  }

  async exec(ref: ContainerRef, request: ExecRequest, signal: AbortSignal): Promise<Execution> {
    return execOnHost(
      { ...request, env: this.#environment(ref, request.env) },
      await this.resolve(ref, "."),
      signal,
    );
  }

  connect(
    _ref: ContainerRef,
    _placed: RunningState,
    port: number,
    signal: AbortSignal,
  ): Promise<Duplex> {
    return dial({ host: "localhost", port }, signal);
  }

  async usage(ref: ContainerRef): Promise<{ cpuMs: number; memory: number }> {
    const members = await this.#members(ref);
    return {
      cpuMs: members.reduce((sum, each) => sum + each.cpuMs, 0),
      memory: await memoryOf(members),
    };
  }

  async exceededLimit(ref: ContainerRef, signal: AbortSignal): Promise<Cause | undefined> {
    const { memory, disk } = ref.task.spec.resources?.limits ?? {};
    const isOver = async (): Promise<boolean> => (await this.usage(ref)).memory > bytes(memory);
    // Twice, because shared pages count for more in a reading during which their sharers exit.
    if (memory !== undefined && (await isOver()) && (await isOver())) {
      return {
        reason: "OOMKilled",
        message: `it was killed for using more than its memory limit of ${memory}`,
      };
    }
    const overDisk =
      disk !== undefined &&
      (await sizeOfTree(join(this.#options.folderOf(ref), "scratch"), signal)) > bytes(disk);
    return overDisk
      ? { reason: "DiskLimitExceeded", message: `it wrote more than its disk limit of ${disk}` }
      : undefined;
  }

  async *archive(ref: ContainerRef, path: string, signal: AbortSignal): Bytes {
    const { packTree } = await import("../archive/pack.ts");
    yield* packTree(await this.resolve(ref, path), path, signal);
  }

  async files(ref: ContainerRef): Promise<Files | undefined> {
    const { hostFiles } = await import("../archive/host-files.ts");
    return hostFiles((path) => this.resolve(ref, path));
  }

  async resolve(ref: ContainerRef, path: string): Promise<string> {
    const { homeOf, folderOf } = this.#options;
    return resolve(
      homeOf(ref) ?? join(folderOf(ref), "scratch"),
      ref.task.spec.workingDir ?? ".",
      path,
    );
  }

  async copyFromImage(): Promise<void> {}

  remove(ref: ContainerRef): Promise<void> {
    return this.#killAll(ref);
  }

  #environment(ref: ContainerRef, given: Record<string, string>): Record<string, string> {
    const inherited = Object.entries(this.#options.env).filter(
      (entry): entry is [string, string] => entry[1] !== undefined,
    );
    return { ...Object.fromEntries(inherited), ...given, [MARKER]: markerOf(ref) };
  }

  /** Its status, unless its shim has finished with it or has died. */
  #liveStatus(ref: ContainerRef): ProcessStatus | undefined {
    const status = readStatus(this.#options.folderOf(ref));
    if (status === undefined || status.closed === true) return undefined;
    return isRunning(status.shim.pid, status.shim.word) ? status : undefined;
  }

  #isRunning(ref: ContainerRef): boolean {
    const status = this.#liveStatus(ref);
    return status !== undefined && status.exit === undefined;
  }

  readonly #survey = coalesced(async () => {
    const { clock } = this.#options;
    if (clock.now() < this.#nextSurveyAt) await sleep(clock, this.#nextSurveyAt - clock.now());
    const began = clock.now();
    const processes = readProcesses();
    this.#nextSurveyAt =
      clock.now() + Math.min(MAX_SURVEY_REST_MS, SURVEY_REST * (clock.now() - began));
    return processes;
  });

  /** The group counts only while the shim vouches for it, since its id may be reused afterwards. */
  async #members(ref: ContainerRef): Promise<Process[]> {
    const processes = await this.#survey();
    return membersOf(processes, this.#liveStatus(ref)?.group, markerOf(ref));
  }

  /** Goes on until a survey finds none, in case one forks as it dies. */
  async #killAll(ref: ContainerRef): Promise<void> {
    for (let rounds = 0; rounds < 20; rounds++) {
      const members = await this.#members(ref);
      if (members.length === 0) return;
      signalAll(members, this.#liveStatus(ref)?.group, "SIGKILL");
    }
  }
}

/** Signals each once. The group is signalled as one, which also reaches what has been forked since the survey. */
function signalAll(
  members: readonly Process[],
  group: number | undefined,
  signal: NodeJS.Signals,
): void {
  if (group !== undefined) signalProcess(-group, signal);
  for (const member of members) if (member.group !== group) signalProcess(member.pid, signal);
}

function markerOf({ key, attempt }: ContainerRef): string {
  return `${key}.${attempt}`;
}
