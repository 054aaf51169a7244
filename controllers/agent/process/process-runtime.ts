import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { realpath } from "node:fs/promises";
import { basename, dirname, join, resolve } from "node:path";
import type { Duplex } from "node:stream";
import { setImmediate as nextTurn } from "node:timers/promises";
import pLimit from "p-limit";
import { argvOf } from "../../../api/objects/task/probe.ts";
import { bytes } from "../../../api/schema/units.ts";
import type { Bytes } from "../../../system/bytes.ts";
import { type Clock, sleep, timestamp } from "../../../system/clock.ts";
import { dial } from "../../../system/dial.ts";
import { messageOf, unlessMissing } from "../../../system/errors.ts";
import { sizeOfTree } from "../../../system/files.ts";
import { scoped } from "../../../system/lifetime.ts";
import { coalesced, Wakeup } from "../../../system/wakeup.ts";
import type { Cause, Placed } from "../../ledger/assignment.ts";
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
import { dropOldSegments, readSegments } from "./segments.ts";
import { reserveExitFile, SHIM, which, withSystemShell } from "./shim.ts";
import {
  isRunning,
  MARKER,
  membersOf,
  type Process,
  readProcesses,
  signalProcess,
} from "./table.ts";

export interface ProcessOptions {
  clock: Clock;
  /** The unit's own folder. */
  folderOf(unit: Unit): string;
  /** Where it starts, if not in a scratch folder. */
  homeOf(unit: Unit): string | undefined;
  /** What it inherits. */
  env: NodeJS.ProcessEnv;
}

/** How often a unit is looked at when its exit would not wake us: after an adoption, or if a child lingers. */
const POLL_MS = 250;
/** Reading every process is not cheap. After a reading, the next waits this many times as long, and is shared. */
const SURVEY_REST = 25;
const MAX_SURVEY_REST_MS = 500;

/** Runs tasks as process groups on the host. A unit's state is the files that its shim writes. */
export class ProcessRuntime implements Runtime {
  readonly #options: ProcessOptions;
  readonly #split = which("split", `${process.env["PATH"]}:/usr/bin:/bin`);
  /** By folder, the shims that this agent started and that are still running. */
  readonly #children = new Map<string, { pid: number; exited: Wakeup }>();
  /** A fork blocks the process. With one to a turn of the event loop, requests and clearing up keep pace. */
  readonly #forks = pLimit(1);
  #nextSurveyAt = -Infinity;

  constructor(options: ProcessOptions) {
    this.#options = options;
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
    const env = this.#environment(unit, given);
    const argv = [
      ...withSystemShell(argvOf(command)),
      ...(args === undefined ? [] : typeof command === "string" ? ["sh", ...args] : args),
    ];
    mkdirSync(join(folder, "scratch"), { recursive: true });
    if (!existsSync(cwd))
      throw new Obstacle(
        "attempt",
        "StartFailed",
        `the working folder ${cwd} does not exist on its node`,
      );
    if (this.#split === undefined)
      throw new Obstacle(
        "attempt",
        "StartFailed",
        "process tasks need the `split` program on their node",
      );
    if (which(argv[0] ?? "", env["PATH"], cwd) === undefined) {
      throw new Obstacle(
        "attempt",
        "ExecutableNotFound",
        `there is no executable "${argv[0]}" on its node. Install it, give its full path, or give the task an image.`,
        127,
      );
    }
    await this.#forks(() => nextTurn());
    reserveExitFile(folder);
    const startedAt = timestamp(this.#options.clock);
    try {
      const child = spawn("/bin/sh", ["-c", SHIM, "orchctl-task", folder, this.#split, ...argv], {
        cwd,
        env,
        detached: true,
        stdio: "ignore",
      });
      if (child.pid === undefined) await once(child, "spawn");
      const exited = new Wakeup();
      this.#children.set(folder, { pid: child.pid ?? 0, exited });
      child
        .once("exit", () => {
          this.#children.delete(folder);
          exited.notify();
        })
        .unref();
    } catch (error) {
      throw new Obstacle("attempt", "StartFailed", `it could not be started: ${messageOf(error)}`);
    }
    return { startedAt };
  }

  async find(unit: Unit): Promise<Placed | undefined> {
    const folder = this.#options.folderOf(unit);
    const claimed = statSync(join(folder, "pid"), { throwIfNoEntry: false })?.mtime;
    return claimed === undefined && !this.#children.has(folder)
      ? undefined
      : { startedAt: claimed?.toISOString() ?? timestamp(this.#options.clock) };
  }

  async wait(unit: Unit, signal: AbortSignal): Promise<Exit> {
    const { clock, folderOf } = this.#options;
    const folder = folderOf(unit);
    for (let polls = 0, lingering = false; this.#shimOf(unit) !== undefined; polls++) {
      // The command has exited, but something that it left behind holds its output open.
      if (lingering) await this.#killAll(unit);
      lingering = this.#exitCodeOf(unit) !== undefined;
      if (polls > 0) await dropOldSegments(folder);
      await this.#nap(unit, POLL_MS, signal);
      signal.throwIfAborted();
    }
    const exitCode = this.#exitCodeOf(unit);
    const written = exitCode === undefined ? Infinity : statSync(join(folder, "exit")).mtimeMs;
    // File times are coarse, so they are used only for an exit that we were not there to see.
    return {
      exitCode,
      outOfMemory: false,
      finishedAt: new Date(clock.date() - written > 1000 ? written : clock.date()).toISOString(),
    };
  }

  async stop(unit: Unit, graceMs: number, signal: AbortSignal): Promise<void> {
    const { clock, folderOf } = this.#options;
    const deadline = clock.now() + graceMs;
    const group = this.#shimOf(unit);
    const members = await this.#members(unit);
    if (group !== undefined) signalProcess(-group, "SIGTERM");
    for (const member of members) if (member.group !== group) signalProcess(member.pid, "SIGTERM");
    while (
      this.#shimOf(unit) !== undefined &&
      this.#exitCodeOf(unit) === undefined &&
      clock.now() < deadline
    ) {
      await this.#nap(unit, Math.min(50, deadline - clock.now()), signal);
      signal.throwIfAborted();
    }
    if (this.#shimOf(unit) !== undefined) await this.#nap(unit, graceMs === 0 ? 0 : 50, signal);
    await this.#killAll(unit, group);
    if (group !== undefined && this.#exitCodeOf(unit) === undefined)
      writeFileSync(join(folderOf(unit), "exit"), "137\n");
  }

  async revive(): Promise<void> {
    throw new Error("a process task has no sidecars");
  }

  logs(unit: Unit, follow: boolean, signal: AbortSignal): Bytes {
    return readSegments(this.#options.folderOf(unit), async () => {
      if (!follow || signal.aborted || this.#shimOf(unit) === undefined) return false;
      await this.#nap(unit, 50, signal);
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
      memory: members.reduce((sum, each) => sum + each.memory, 0),
    };
  }

  async excess(unit: Unit): Promise<Cause | undefined> {
    const { memory, disk } = unit.task.spec.resources?.limits ?? {};
    if (memory !== undefined && (await this.usage(unit)).memory > bytes(memory)) {
      return {
        reason: "OOMKilled",
        message: `it was killed for using more than its memory limit of ${memory}`,
      };
    }
    const overDisk =
      disk !== undefined &&
      (await sizeOfTree(join(this.#options.folderOf(unit), "scratch"))) > bytes(disk);
    return overDisk
      ? { reason: "DiskLimitExceeded", message: `it wrote more than its disk limit of ${disk}` }
      : undefined;
  }

  async *archive(unit: Unit, path: string): Bytes {
    const real = await unlessMissing(realpath(await this.resolve(unit, path)));
    if (real === undefined)
      throw new Obstacle(
        "attempt",
        "ArtifactMissing",
        `it left nothing at ${path} to save as an artifact`,
      );
    const { Pack } = await import("tar");
    yield* new Pack({ cwd: dirname(real), portable: true, strict: true, maxReadSize: 2 ** 16 }).end(
      basename(real),
    );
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

  #numberIn(unit: Unit, file: "pid" | "exit"): number | undefined {
    const path = join(this.#options.folderOf(unit), file);
    const text = existsSync(path) ? readFileSync(path, "latin1") : "";
    return text.endsWith("\n") ? Number(text) : undefined;
  }

  #exitCodeOf(unit: Unit): number | undefined {
    return this.#numberIn(unit, "exit");
  }

  /** The process id of the unit's shim, which is also its group's, while the shim lives. */
  #shimOf(unit: Unit): number | undefined {
    const folder = this.#options.folderOf(unit);
    const child = this.#children.get(folder);
    if (child !== undefined) return child.pid;
    const pid = this.#numberIn(unit, "pid");
    return pid !== undefined && isRunning(pid, folder) ? pid : undefined;
  }

  /** Sleeps, but no longer than the unit's shim lives if we can tell. */
  #nap(unit: Unit, ms: number, signal: AbortSignal): Promise<void> {
    const exited = this.#children.get(this.#options.folderOf(unit))?.exited;
    return scoped(signal, (scope) =>
      Promise.race([
        sleep(this.#options.clock, ms, scope.signal),
        ...(exited ? [exited.next(scope.signal)] : []),
      ]),
    );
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

  async #members(unit: Unit, group: number | undefined = this.#shimOf(unit)): Promise<Process[]> {
    return membersOf(await this.#survey(), group, markerOf(unit));
  }

  /** Goes on until a survey finds none, in case one forks as it dies. */
  async #killAll(unit: Unit, group: number | undefined = this.#shimOf(unit)): Promise<void> {
    for (
      let rounds = 0, members = await this.#members(unit, group);
      members.length > 0 && rounds < 20;
      rounds++, members = await this.#members(unit, group)
    ) {
      if (group !== undefined) signalProcess(-group, "SIGKILL");
      for (const { pid } of members) signalProcess(pid, "SIGKILL");
    }
  }
}

function markerOf({ key, attempt }: Unit): string {
  return `${key}.${attempt}`;
}
