// The runtime for tasks that build an image, store it in the cluster or push it. The engine does the work and
// the agent attends to it, so unlike a container such a task ends with its agent, and is tried again.

import { appendFileSync, createReadStream, existsSync, mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { Content } from "../../../../api/client/content.ts";
import type { Cause } from "../../../../api/objects/reasons.ts";
import { ApiError, isApiError } from "../../../../api/wire/status.ts";
import {
  decodeLog,
  encodeRecords,
  LOG_HEADER,
  type TimedLog,
} from "../../../../api/wire/timed-log.ts";
import type { Bytes } from "../../../../system/bytes.ts";
import { type Clock, timestamp } from "../../../../system/clock.ts";
import { isSystemError, messageOf } from "../../../../system/errors.ts";
import { abortable, interruptible } from "../../../../system/lifetime.ts";
import { Wakeup } from "../../../../system/wakeup.ts";
import type { RunningState } from "../../state/assignment.ts";
import { RuntimeDown } from "../actions.ts";
import {
  type ContainerRef,
  type Exit,
  type Launch,
  LOG_KEPT_BYTES,
  type Runtime,
} from "../runtime.ts";
import type { BuilderOptions, Job } from "./job.ts";

interface Running {
  placed: RunningState;
  stop: AbortController;
  exit: Promise<Exit>;
  hasEnded: boolean;
  /** Notified of new output, and of the end. */
  changed: Wakeup;
}

export class BuilderRuntime implements Runtime {
  readonly #options: BuilderOptions;
  /** By log file. */
  readonly #running = new Map<string, Running>();

  constructor(options: BuilderOptions) {
    this.#options = options;
  }

  check(): Promise<void> {
    return this.#options.engine.ping();
  }

  async pull(): Promise<undefined> {
    return undefined;
  }

  async start(launch: Launch): Promise<RunningState> {
    const log = this.#logOf(launch.ref);
    const known = await this.find(launch.ref);
    if (known !== undefined) return known;
    mkdirSync(dirname(log), { recursive: true });
    writeFileSync(log, LOG_HEADER);
    const [stop, changed] = [abortable(), new Wakeup()];
    const exit = this.#run(launch, changed, stop.signal).finally(() => {
      running.hasEnded = true;
      changed.notify();
    });
    const running = {
      placed: { startedAt: timestamp(this.#options.clock) },
      stop,
      exit,
      hasEnded: false,
      changed,
    };
    this.#running.set(log, running);
    return running.placed;
  }

  async find(ref: ContainerRef): Promise<RunningState | undefined> {
    return this.#running.get(this.#logOf(ref))?.placed;
  }

  async wait(ref: ContainerRef, signal: AbortSignal): Promise<Exit> {
    const running = this.#running.get(this.#logOf(ref));
    return running ? interruptible(running.exit, signal) : this.#exit(undefined);
  }

  async stop(ref: ContainerRef, _graceMs: number, signal: AbortSignal): Promise<void> {
    this.#running.get(this.#logOf(ref))?.stop.abort();
    await this.wait(ref, signal);
  }

  logs(ref: ContainerRef, follow: boolean, signal: AbortSignal): TimedLog {
    return decodeLog(this.#readLog(ref, follow, signal), () => this.#options.clock.date());
  }

  async *#readLog(ref: ContainerRef, follow: boolean, signal: AbortSignal): Bytes {
    const log = this.#logOf(ref);
    const running = this.#running.get(log);
    for (let start = 0; existsSync(log);) {
      const next = follow && running?.hasEnded === false ? running.changed.next(signal) : undefined;
      for await (const chunk of createReadStream(log, { start }) satisfies Bytes) {
        start += chunk.length;
        yield chunk;
      }
      if (next === undefined || signal.aborted) return;
      await next;
    }
  }

  async remove(ref: ContainerRef): Promise<void> {
    const running = this.#running.get(this.#logOf(ref));
    running?.stop.abort();
    await running?.exit;
    this.#running.delete(this.#logOf(ref));
  }

  async usage(): Promise<{ cpuMs: number; memory: number }> {
    return { cpuMs: 0, memory: 0 };
  }

  async exceededLimit(): Promise<undefined> {
    return undefined;
  }

  async copyFromImage(): Promise<void> {}

  readonly restart = hasNoContainer;
  readonly exec = hasNoContainer;
  readonly connect = hasNoContainer;
  readonly archive = hasNoContainer;
  readonly resolve = hasNoContainer;

  /** Never rejects. With no exit code the task counts as lost, which is what gets it tried again. */
  async #run(launch: Launch, changed: Wakeup, signal: AbortSignal): Promise<Exit> {
    const { metadata, spec } = launch.ref.task;
    const { tag = "", build, push } = spec.imageJob ?? {};
    const print = logWriter(this.#logOf(launch.ref), this.#options.clock, changed);
    const content = new Content(this.#options.client, metadata.namespace, signal);
    const job = { ...this.#options, launch, tag, content, print, signal };
    try {
      if (push !== undefined) await (await import("./push.ts")).pushImage(job, push);
      else if (build === undefined) await (await import("./store.ts")).storeImage(job);
      else await (await import("./build.ts")).buildImage(job, build);
      return this.#exit(0);
    } catch (error) {
      if (signal.aborted) return this.#exit(143);
      const message = messageOf(error);
      print(`${message}\n`);
      const mayPass = error instanceof RuntimeDown || isApiError(error, "ServiceUnavailable");
      return mayPass
        ? this.#exit(undefined)
        : this.#exit(1, { reason: "BuildFailed", message: message.slice(0, 1000) });
    }
  }

  #exit(exitCode: number | undefined, cause?: Cause): Exit {
    return { exitCode, cause, outOfMemory: false, finishedAt: timestamp(this.#options.clock) };
  }

  #logOf(ref: ContainerRef): string {
    return join(this.#options.folders.attempt(ref), "build.log");
  }
}

/** A full disk costs the log its end, and fails the build only if the engine says so. */
function logWriter(log: string, clock: Clock, changed: Wakeup): Job["print"] {
  let written = 0;
  return (text) => {
    if (written > LOG_KEPT_BYTES) return;
    written += text.length;
    try {
      const kept =
        written > LOG_KEPT_BYTES ? "[orchctl: this log passed 16 MiB; the rest is cut]\n" : text;
      appendFileSync(log, encodeRecords([{ time: clock.date(), data: Buffer.from(kept) }]));
    } catch (error) {
      if (!isSystemError(error)) throw error;
      written = Infinity;
    }
    changed.notify();
  };
}

function hasNoContainer(): never {
  throw new ApiError("BadRequest", "a build has no container to reach into");
}
