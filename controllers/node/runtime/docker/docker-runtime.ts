// The runtime for tasks that have an image.

import { uptime } from "node:os";
import { basename, dirname, posix } from "node:path";
import type { Duplex } from "node:stream";
import type Docker from "dockerode";
import pLimit from "p-limit";
import type { Cause } from "../../../../api/objects/reasons.ts";
import type { Container } from "../../../../api/objects/task/container.ts";
import { textOf, type TimedLog } from "../../../../api/wire/timed-log.ts";
import { type Bytes, collect, lines } from "../../../../system/bytes.ts";
import { sleep, timestamp } from "../../../../system/clock.ts";
import { textAt } from "../../../../system/json.ts";
import { scoped } from "../../../../system/lifetime.ts";
import type { SocketEntry } from "../../../../system/sockets.ts";
import type { RunningState } from "../../state/assignment.ts";
import { archiveOfFile } from "../../../../system/tar.ts";
import {
  type ContainerRef,
  type ExecRequest,
  type Execution,
  type Exit,
  type Files,
  type ImageRequest,
  type Launch,
  type Runtime,
  StartError,
} from "../runtime.ts";
import { updateAliases } from "./aliases.ts";
import { connectTo } from "./connect.ts";
import { containerName, workingDirOf } from "./container-config.ts";
import { Containers, type DockerOptions } from "./containers.ts";
import { filesOfContainer, filesOfFolder } from "./copy.ts";
import { type Engine, EngineRefusal, ignoring } from "./engine.ts";
import { copyOut, placeFiles } from "./files.ts";
import { isProgramMissing } from "./init.ts";
import {
  executableNotFound,
  exitCodeOf,
  hasStarted,
  joinedContainer,
  runningStateOf,
  startErrorOf,
} from "./inspection.ts";
import { containerLogs } from "./logs.ts";
import { sandboxRunOf } from "./sandboxes.ts";
import { socketsOf } from "./sockets.ts";
import { attachToContainer, execInContainer } from "./streams.ts";
import { exceededDiskLimit, usageOf } from "./usage.ts";

/** Docker sets up networks one at a time, so more at once only makes each slower. */
const STARTS_AT_ONCE = 8;
/** Few enough to leave the engine free for starting things. */
const REMOVALS_AT_ONCE = 4;
/** A wait is renewed this often, in case its connection has died unnoticed. */
const WAIT_MS = 60_000;

/** Runs tasks as containers. It keeps no state: a ContainerRef decides a container's name. */
export class DockerRuntime implements Runtime {
  readonly containers: Containers;
  readonly #options: DockerOptions;
  readonly #engine: Engine;
  readonly #starts = pLimit(STARTS_AT_ONCE);
  readonly #removals = pLimit(REMOVALS_AT_ONCE);

  constructor(options: DockerOptions) {
    this.#options = options;
    this.#engine = options.engine;
    this.containers = new Containers(options);
  }

  check(): Promise<void> {
    return this.#engine.ping();
  }

  pull(
    request: ImageRequest,
    progress: (cause: Cause) => void,
    signal: AbortSignal,
  ): ReturnType<Runtime["pull"]> {
    return this.#options.images.ensure(request, progress, signal);
  }

  start(launch: Launch): Promise<RunningState> {
    const name = containerName(launch.ref);
    return this.#starts(async () => {
      const earlier = await this.containers.inspect(name);
      if (earlier !== undefined && hasStarted(earlier)) return this.#placed(earlier);
      // One that was only created may point at a sandbox that has since been given to another.
      if (earlier !== undefined && joinedContainer(earlier) !== undefined && !launch.joinsNetwork) {
        await this.containers.remove(name, false);
      }
      try {
        await this.containers.create(name, launch);
        await placeFiles(this.#options, this.containers, name, launch);
        await ignoring(
          [304],
          this.#engine.call((docker) => docker.getContainer(name).start()),
        );
      } catch (error) {
        const run = sandboxRunOf(launch.ref.task);
        if (!(error instanceof EngineRefusal)) throw error;
        if (run !== undefined && /cannot join network|No such container/.test(error.message)) {
          await this.containers.sandboxes.discard(run, name);
        }
        throw startErrorOf(error, launch.container);
      }
      const started = await this.containers.inspect(name);
      return started === undefined
        ? { startedAt: timestamp(this.#options.clock) }
        : this.#placed(started);
    });
  }

  async find(ref: ContainerRef): Promise<RunningState | undefined> {
    const info = await this.containers.inspect(containerName(ref));
    return info !== undefined && hasStarted(info) ? this.#placed(info) : undefined;
  }

  async wait(ref: ContainerRef, signal: AbortSignal): Promise<Exit> {
    const { clock } = this.#options;
    const name = containerName(ref);
    for (
      let info = await this.containers.inspect(name);
      ;
      info = await this.containers.inspect(name)
    ) {
      if (info?.State.Running !== true) {
        this.containers.sandboxes.leave(sandboxRunOf(ref.task), name);
        const ended = info !== undefined && hasStarted(info) ? info.State : undefined;
        const finished = Date.parse(ended?.FinishedAt ?? "");
        return {
          exitCode: ended && exitCodeOf(ended, clock.date() - 1000 * uptime()),
          cause: ended && (await this.#missingProgram(ref, info, signal)),
          outOfMemory: ended?.OOMKilled === true,
          finishedAt: finished > 0 ? new Date(finished).toISOString() : timestamp(clock),
        };
      }
      await scoped(signal, (scope) =>
        Promise.race([
          ignoring(
            [404],
            collect(this.#engine.stream("POST", `/containers/${name}/wait`, {}, scope.signal)),
          ),
          sleep(clock, WAIT_MS, scope.signal),
        ]),
      );
      signal.throwIfAborted();
    }
  }

  /** Docker's own stop counts whole seconds only. */
  async stop(ref: ContainerRef, graceMs: number, signal: AbortSignal): Promise<void> {
    const name = containerName(ref);
    const info = await this.containers.inspect(name);
    if (info?.State.Running !== true) return;
    const send = async (what: string): Promise<void> => {
      await ignoring(
        [404, 409],
        this.#engine.call((docker) => docker.getContainer(name).kill({ signal: what })),
      );
    };
    if (graceMs > 0) {
      await send(textAt(info.Config, "StopSignal") ?? "SIGTERM");
      const exited = await scoped(signal, (scope) =>
        Promise.race([
          this.wait(ref, scope.signal),
          sleep(this.#options.clock, graceMs, scope.signal),
        ]),
      );
      signal.throwIfAborted();
      if (exited !== undefined) return;
    }
    await send("SIGKILL");
    await this.wait(ref, signal);
  }

  async restart(ref: ContainerRef): Promise<void> {
    await ignoring(
      [304, 404, 409],
      this.#engine.call((docker) => docker.getContainer(containerName(ref)).start()),
    );
  }

  logs(ref: ContainerRef, follow: boolean, signal: AbortSignal): TimedLog {
    const hasTerminal = ref.role === undefined && ref.task.spec.tty === true;
    return containerLogs(this.#engine, { name: containerName(ref), hasTerminal }, follow, signal);
  }

  exec(ref: ContainerRef, request: ExecRequest, signal: AbortSignal): Promise<Execution> {
    const name = containerName(ref);
    if (request.argv.length > 0) {
      return execInContainer(this.#engine, this.#options.clock, name, request, signal);
    }
    const exitCode = async (): Promise<number> => (await this.wait(ref, signal)).exitCode ?? 137;
    return attachToContainer(
      this.#engine,
      { name, hasTerminal: ref.task.spec.tty === true },
      exitCode,
      signal,
    );
  }

  connect(
    ref: ContainerRef,
    placed: RunningState,
    port: number,
    signal: AbortSignal,
  ): Promise<Duplex> {
    return connectTo(this.#options, ref, placed, port, signal);
  }

  async sockets(ref: ContainerRef): Promise<SocketEntry[] | undefined> {
    const info = await this.containers.inspect(containerName(ref));
    return info && socketsOf(info);
  }

  usage(ref: ContainerRef): ReturnType<Runtime["usage"]> {
    return usageOf(this.#engine, ref);
  }

  exceededLimit(ref: ContainerRef): Promise<Cause | undefined> {
    return exceededDiskLimit(this.#engine, ref);
  }

  async *archive(ref: ContainerRef, path: string, signal: AbortSignal): Bytes {
    try {
      yield* this.#engine.stream(
        "GET",
        `/containers/${containerName(ref)}/archive`,
        { path: await this.resolve(ref, path) },
        signal,
      );
    } catch (error) {
      throw error instanceof EngineRefusal
        ? new StartError(
            "attempt",
            "ArtifactMissing",
            `it left nothing at ${path} to save as an artifact (${error.message})`,
          )
        : error;
    }
  }

  async resolve(
    { task: { spec }, image = spec.image }: ContainerRef,
    path: string,
  ): Promise<string> {
    return posix.resolve(
      workingDirOf(spec, (spec.workspace ?? spec.source)?.path) ??
        ((await this.#options.images.inspect(image ?? ""))?.Config.WorkingDir || "/"),
      path,
    );
  }

  async files(ref: ContainerRef): Promise<Files> {
    return filesOfContainer(this.#engine, this.containers, containerName(ref), (path) =>
      this.resolve(ref, path),
    );
  }

  filesOfFolder(folder: string): Files {
    return filesOfFolder(this.#options, this.containers, folder);
  }

  copyFromImage(
    { image }: Container,
    source: string,
    target: string,
    signal: AbortSignal,
  ): Promise<void> {
    return copyOut(this.#options, this.containers, { Image: image }, { source, target }, signal);
  }

  async snapshot(source: string, target: string, signal: AbortSignal): Promise<void> {
    const Mounts = [{ Type: "bind" as const, Source: source, Target: "/folder" }];
    const config = { Image: await this.#options.images.ensurePause(), HostConfig: { Mounts } };
    return copyOut(this.#options, this.containers, config, { source: "/folder", target }, signal);
  }

  /**
   * Has the engine, which is root, replace a folder of the host with an empty file. That needs no
   * program in any image: unpacking a file over a folder removes the folder.
   */
  async replaceWithFile(folder: string): Promise<void> {
    const Mounts = [{ Type: "bind" as const, Source: dirname(folder), Target: "/parent" }];
    const config = { Image: await this.#options.images.ensurePause(), HostConfig: { Mounts } };
    const archive = archiveOfFile(basename(folder), Buffer.alloc(0), 0o600);
    await this.containers.withTemporary(config, (container) =>
      this.#engine.call(() => container.putArchive(archive, { path: "/parent" })),
    );
  }

  async remove(ref: ContainerRef): Promise<void> {
    await this.#removals(() => this.containers.remove(containerName(ref)));
    this.containers.sandboxes.leave(sandboxRunOf(ref.task), containerName(ref));
  }

  /** Gives a running container its present names on its network. Returns its new place, if that moved it. */
  async rename(ref: ContainerRef): Promise<RunningState | undefined> {
    return (await updateAliases(this.#options, this.containers, ref)) ? this.find(ref) : undefined;
  }

  /** Under an init, a program that is not there shows only once the container has started. */
  async #missingProgram(
    ref: ContainerRef,
    info: Docker.ContainerInspectInfo | undefined,
    signal: AbortSignal,
  ): Promise<Cause | undefined> {
    if (info?.HostConfig.Init !== true || ![1, 127].includes(info.State.ExitCode)) return undefined;
    if (info.State.ExitCode === 1 && !(await this.#engine.facts()).isPodman) return undefined;
    for await (const firstLine of lines(textOf(this.logs(ref, false, signal)), 4096)) {
      const [program = ""] = [info.Config.Entrypoint ?? [], info.Config.Cmd ?? []].flat();
      return isProgramMissing(firstLine)
        ? executableNotFound(program, info.Config.Image)
        : undefined;
    }
    return undefined;
  }

  async #placed(info: Docker.ContainerInspectInfo): Promise<RunningState> {
    const holder = joinedContainer(info);
    return runningStateOf(info, (holder && (await this.containers.inspect(holder))) || info);
  }
}
