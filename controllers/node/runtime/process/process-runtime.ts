import { existsSync, mkdirSync } from "node:fs";
import { join, resolve } from "node:path";
import type { Duplex } from "node:stream";
import { argvOf } from "../../../../api/objects/task/probe.ts";
import { graceMsOf } from "../../../../api/objects/task/reading.ts";
import { bytes } from "../../../../api/schema/units.ts";
import type { Bytes } from "../../../../system/bytes.ts";
import { type Clock, sleep, timestamp } from "../../../../system/clock.ts";
import { dial } from "../../../../system/dial.ts";
import { signalProcess } from "../../../../system/signals.ts";
import { sizeOfTree } from "../../../../system/trees.ts";
import { Turns } from "../../../../system/turns.ts";
import { coalesced } from "../../../../system/wakeup.ts";
import type { Cause, Placed } from "../../state/assignment.ts";
import {
  type ExecRequest,
  type Execution,
  type Exit,
  type Launch,
  Obstacle,
  type Runtime,
  type Unit,
} from "../runtime.ts";
import { execOnHost } from "./exec.ts";
import { dropOldSegments, readSegments } from "./log-files.ts";
import { which, withSystemShell } from "./programs.ts";
import { ShimClient } from "./shim-client.ts";
import { type ProcessStatus, readStatus } from "./status-file.ts";
import { isRunning, MARKER, membersOf, memoryOf, type Process, readProcesses } from "./table.ts";

export interface ProcessOptions {
  clock: Clock;
  /** The unit's own folder. */
  folderOf(unit: Unit): string;
  /** Where it starts, if not in a scratch folder. */
  homeOf(unit: Unit): string | undefined;
  /** What it inherits. */
  env: NodeJS.ProcessEnv;
}

/** How often a unit that an earlier agent started is looked at. */
const POLL_MS = 250;
/** What a command leaves running gets this long between TERM and KILL. */
const LEFTOVER_GRACE_MS = 1000;
/** Reading every process is not cheap. After a reading, the next waits this many times as long, and is shared. */
const SURVEY_REST = 25;
const MAX_SURVEY_REST_MS = 500;

/** Runs tasks as process groups on the host. A unit's state is the files that its shim writes. */
export class ProcessRuntime implements Runtime {
  readonly #options: ProcessOptions;
  readonly #shim: ShimClient;
  /** By folder, the stops that are under way, so that a unit is signalled once however many ask. */
  readonly #stops = new Turns();
  #nextSurveyAt = -Infinity;

  constructor(options: ProcessOptions) {
    this.#options = options;
    this.#shim = new ShimClient(options.clock);
  }

  async check(): Promise<void> {}

  async pull(): Promise<boolean> {
    return false;
  }

  async start({ unit, container: { command = [], args }, env: given }: Launch): Promise<Placed> {
    const adopted = await this.find(unit);
    if (adopted !== undefined) return adopted;
    const folder = this.#options.folderOf(unit);
    const cwd = await this.resolve(unit, ".");
    const env: Record<string, string> = { ...this.#environment(unit, given), PWD: cwd };
    const scriptName = typeof command === "string" && args !== undefined ? ["sh"] : [];
    const argv = [...withSystemShell(argvOf(command)), ...scriptName, ...(args ?? [])];
    mkdirSync(join(folder, "scratch"), { recursive: true });
    if (!existsSync(cwd))
      throw new Obstacle(
        "attempt",
        "StartFailed",
        `the working folder ${cwd} does not exist on its node`,
      );
    if (which(argv[0] ?? "", env["PATH"], cwd) === undefined) {
      throw new Obstacle(
        "attempt",
        "ExecutableNotFound",
        `there is no executable "${argv[0]}" on its node. Install it, give its full path, or give the task an image.`,
        127,
      );
    }

    const maxDrainMs = graceMsOf(unit.task.spec);
    const error = await this.#shim.start({ folder, argv, cwd, env, maxDrainMs });
    if (error?.transient === true) throw new Error(error.message);
    if (error !== undefined)
      throw new Obstacle("attempt", "StartFailed", `it could not be started: ${error.message}`);
    return (await this.find(unit)) ?? { startedAt: timestamp(this.#options.clock) };
  }

  async find(unit: Unit): Promise<Placed | undefined> {
    const status = readStatus(this.#options.folderOf(unit));
    return status && { startedAt: new Date(status.startedAt).toISOString() };
  }

  async wait(unit: Unit, signal: AbortSignal): Promise<Exit> {
    const { clock, folderOf } = this.#options;
    const folder = folderOf(unit);
    for (let polls = 0; this.#isRunning(unit); polls++) {
      if (polls > 1) await dropOldSegments(folder);
      if (this.#isRunning(unit)) await this.#shim.nextChange(folder, POLL_MS, signal);
      signal.throwIfAborted();
    }
    const { exit, closed } = readStatus(folder) ?? {};
    // With no exit, its shim has died. Nothing can watch it any more, so it must not run on.
    const graceMs = exit === undefined ? graceMsOf(unit.task.spec) : LEFTOVER_GRACE_MS;
    if (closed !== true) await this.stop(unit, graceMs, signal);
    return {
      exitCode: exit?.code,
      outOfMemory: false,
      finishedAt: new Date(exit?.at ?? clock.date()).toISOString(),
    };
  }

  stop(unit: Unit, graceMs: number, signal: AbortSignal): Promise<void> {
    const { clock, folderOf } = this.#options;
    const folder = folderOf(unit);
    return this.#stops.take(folder, async () => {
      const deadline = clock.now() + graceMs;
      const group = this.#liveStatus(unit)?.group;
      if (graceMs > 0) signalAll(await this.#members(unit), group, "SIGTERM");
      while (clock.now() < deadline && (await this.#members(unit)).length > 0) {
        await this.#shim.nextChange(folder, Math.min(50, deadline - clock.now()), signal);
        signal.throwIfAborted();
      }
      await this.#killAll(unit);

      // Its last output is still on its way to the disk.
      const patience = clock.now() + 2 * LEFTOVER_GRACE_MS;
      while (this.#liveStatus(unit) !== undefined && clock.now() < patience) {
        await this.#shim.nextChange(folder, 20, signal);
        signal.throwIfAborted();
      }
    });
  }

  async revive(): Promise<void> {
    throw new Error("a process task has no sidecars");
  }

  logs(unit: Unit, follow: boolean, signal: AbortSignal): Bytes {
    const folder = this.#options.folderOf(unit);
    return readSegments(folder, async () => {
      if (!follow || signal.aborted || this.#liveStatus(unit) === undefined) return false;
      await this.#shim.nextChange(folder, 50, signal);
      return true;
    });
  }

  async exec(unit: Unit, request: ExecRequest, signal: AbortSignal): Promise<Execution> {
    return execOnHost(
      { ...request, env: this.#environment(unit, request.env) },
      await this.resolve(unit, "."),
      signal,
    );
  }

  connect(_unit: Unit, _placed: Placed, port: number, signal: AbortSignal): Promise<Duplex> {
    return dial({ host: "localhost", port }, signal);
  }

  async usage(unit: Unit): Promise<{ cpuMs: number; memory: number }> {
    const members = await this.#members(unit);
    return {
      cpuMs: members.reduce((sum, each) => sum + each.cpuMs, 0),
      memory: await memoryOf(members),
    };
  }

  async excess(unit: Unit, signal: AbortSignal): Promise<Cause | undefined> {
    const { memory, disk } = unit.task.spec.resources?.limits ?? {};
    const isOver = async (): Promise<boolean> => (await this.usage(unit)).memory > bytes(memory);
    // Twice, because shared pages count for more in a reading during which their sharers exit.
    if (memory !== undefined && (await isOver()) && (await isOver())) {
      return {
        reason: "OOMKilled",
        message: `it was killed for using more than its memory limit of ${memory}`,
      };
    }
    const overDisk =
      disk !== undefined &&
      (await sizeOfTree(join(this.#options.folderOf(unit), "scratch"), signal)) > bytes(disk);
    return overDisk
      ? { reason: "DiskLimitExceeded", message: `it wrote more than its disk limit of ${disk}` }
      : undefined;
  }

  async *archive(unit: Unit, path: string, signal: AbortSignal): Bytes {
    const { packTree } = await import("../archive/pack.ts");
    yield* packTree(await this.resolve(unit, path), path, signal);
  }

  async resolve(unit: Unit, path: string): Promise<string> {
    const { homeOf, folderOf } = this.#options;
    return resolve(
      homeOf(unit) ?? join(folderOf(unit), "scratch"),
      unit.task.spec.workingDir ?? ".",
      path,
    );
  }

  async copyFromImage(): Promise<void> {}

  remove(unit: Unit): Promise<void> {
    return this.#killAll(unit);
  }

  #environment(unit: Unit, given: Record<string, string>): Record<string, string> {
    const inherited = Object.entries(this.#options.env).filter(
      (entry): entry is [string, string] => entry[1] !== undefined,
    );
    return { ...Object.fromEntries(inherited), ...given, [MARKER]: markerOf(unit) };
  }

  /** Its status, unless its shim has finished with it or has died. */
  #liveStatus(unit: Unit): ProcessStatus | undefined {
    const status = readStatus(this.#options.folderOf(unit));
    if (status === undefined || status.closed === true) return undefined;
    return isRunning(status.shim.pid, status.shim.word) ? status : undefined;
  }

  #isRunning(unit: Unit): boolean {
    const status = this.#liveStatus(unit);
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
  async #members(unit: Unit): Promise<Process[]> {
    const processes = await this.#survey();
    return membersOf(processes, this.#liveStatus(unit)?.group, markerOf(unit));
  }

  /** Goes on until a survey finds none, in case one forks as it dies. */
  async #killAll(unit: Unit): Promise<void> {
    for (let rounds = 0; rounds < 20; rounds++) {
      const members = await this.#members(unit);
      if (members.length === 0) return;
      signalAll(members, this.#liveStatus(unit)?.group, "SIGKILL");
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

function markerOf({ key, attempt }: Unit): string {
  return `${key}.${attempt}`;
}
