// The contract of a runtime, which starts, watches and stops containers. Docker and host processes
// both meet it.

import type { Duplex, Readable, Writable } from "node:stream";
import { Content } from "../../../api/client/content.ts";
import type { Variant } from "../../../api/objects/image.ts";
import type { Cause, Details, Reason } from "../../../api/objects/reasons.ts";
import type { Task } from "../../../api/objects/task.ts";
import type { Container } from "../../../api/objects/task/container.ts";
import { type Pin, registryOf } from "../../../api/objects/task/images.ts";
import type { TimedLog } from "../../../api/wire/timed-log.ts";
import type { Bytes } from "../../../system/bytes.ts";
import type { SocketEntry } from "../../../system/sockets.ts";
import type { LocalImage, RetryClass, RunningState } from "../state/assignment.ts";

/** Names one container of one attempt. To the process runtime, a container is a process group. */
export interface ContainerRef {
  /** The assignment's. */
  key: string;
  task: Task;
  attempt: number;
  /** The name of an init container or sidecar, or NETWORK_ROLE. Absent for the task itself. */
  role?: string;
  /** What the task's image is called on this node, once that is known. */
  image?: string;
}

/** A container that does nothing but hold a network for others to join. */
export const NETWORK_ROLE = "_network";

export type Mount = { target: string; readOnly: boolean } & (
  | {
      source: string;
      /** Set for a hostPath, whose files are labelled for SELinux only if it says so. */
      hostPath?: { relabel?: "Shared" | "Private" };
    }
  | { tmpfsBytes: number | undefined }
);

export interface Copy {
  source: string;
  target: string;
}

/** A container with every reference resolved. */
export interface Launch {
  ref: ContainerRef;
  container: Container;
  env: Record<string, string>;
  mounts: Mount[];
  /** Files or folders of the host that it gets copies of, which its user owns. */
  copies: Copy[];
  /** Shares the network of the attempt's NETWORK_ROLE container. */
  joinsNetwork: boolean;
  /** Lines for /etc/hosts beyond the task's own, as `NAME:ADDRESS`. */
  hosts: string[];
}

export interface Exit {
  /** Absent if the container vanished without leaving one. */
  exitCode: number | undefined;
  outOfMemory: boolean;
  /** Set if the runtime knows more than the code says. */
  cause?: Cause;
  finishedAt: string;
}

export interface RegistryLogin {
  username?: string;
  password?: string;
  identitytoken?: string;
  serveraddress: string;
}

/** Where a container's image is to come from. */
export interface ImageRequest {
  container: Container;
  logins: readonly RegistryLogin[];
  pin?: Pin;
  /** Set for one of the cluster's own. */
  stored?: { variant: Variant; content: Pick<Content, "read"> };
}

/** A place that `orchctl cp` copies to or from. Its failures are ApiErrors. */
export interface Files {
  /** A tar archive with one entry at its root. */
  read(path: string, signal: AbortSignal): Bytes;
  /** Into the folder at `path` under `name`, where "." stands for that folder, or else as `path` itself. */
  write(path: string, upload: { name: string; archive: Bytes }, signal: AbortSignal): Promise<void>;
}

export interface Execution {
  stdin: Writable;
  stdout: Readable;
  stderr: Readable;
  resize(columns: number, rows: number): void;
  exitCode: Promise<number>;
}

export interface ExecRequest {
  /** Empty to join the container's own command, which needs its `stdin` or `tty`. */
  argv: string[];
  stdin: boolean;
  tty: boolean;
  /** The container's own, for a runtime that does not keep them. */
  env: Record<string, string>;
}

/**
 * Docker, or the host. Containers outlive the agent, and every method may be called again after a crash.
 * Any of them throws RuntimeDown if the runtime does not answer.
 */
export interface Runtime {
  /** Throws RuntimeDown unless it answers. */
  check(): Promise<void>;
  /** Makes sure of a container's image, if it has one. Throws a StartError. */
  pull(
    request: ImageRequest,
    progress: (cause: Cause) => void,
    signal: AbortSignal,
  ): Promise<{ image: LocalImage; pulled: boolean } | undefined>;
  /** Starts a container, unless it has ever been started. Throws a StartError if it cannot run. */
  start(launch: Launch): Promise<RunningState>;
  /** Undefined if the container was never started, or has been removed. */
  find(ref: ContainerRef): Promise<RunningState | undefined>;
  /** Resolves once its command has exited, its output has drained and nothing of it runs. */
  wait(ref: ContainerRef, signal: AbortSignal): Promise<Exit>;
  /** Signals it once, kills what is left of it after `graceMs`, and resolves once nothing of it runs. */
  stop(ref: ContainerRef, graceMs: number, signal: AbortSignal): Promise<void>;
  /** Starts a sidecar again that has exited. */
  restart(ref: ContainerRef): Promise<void>;
  /** What is kept of its output. With `follow`, until it ends. */
  logs(ref: ContainerRef, follow: boolean, signal: AbortSignal): TimedLog;
  exec(ref: ContainerRef, request: ExecRequest, signal: AbortSignal): Promise<Execution>;
  connect(
    ref: ContainerRef,
    placed: RunningState,
    port: number,
    signal: AbortSignal,
  ): Promise<Duplex>;
  /** The TCP sockets of its network. Undefined if that cannot be told. */
  sockets?(ref: ContainerRef): Promise<SocketEntry[] | undefined>;
  /** CPU time so far in milliseconds, and resident bytes. */
  usage(ref: ContainerRef): Promise<{ cpuMs: number; memory: number }>;
  /** The first of its limits that it has passed, of those that the runtime cannot enforce itself. */
  exceededLimit(ref: ContainerRef, signal: AbortSignal): Promise<Cause | undefined>;
  /** A tar archive with one entry at its root: the file or folder at `path`. */
  archive(ref: ContainerRef, path: string, signal: AbortSignal): Bytes;
  /** Copies a folder that tasks may be changing meanwhile, without following their links onto the host. */
  snapshot?(source: string, target: string, signal: AbortSignal): Promise<void>;
  /** Undefined for a task that nobody may reach into. */
  files?(ref: ContainerRef): Promise<Files | undefined>;
  /** Those of a folder that tasks write, without following their links onto the host. */
  filesOfFolder?(folder: string): Files;
  /** Where the container would find `path`, which may be relative. */
  resolve(ref: ContainerRef, path: string): Promise<string>;
  /** Copies what a container's image has at `path` into a folder of the host. */
  copyFromImage(
    container: Container,
    path: string,
    folder: string,
    signal: AbortSignal,
  ): Promise<void>;
  /** Removes it by force. It need not exist. */
  remove(ref: ContainerRef): Promise<void>;
}

/** Why an attempt cannot start. */
export class StartError extends Error implements Cause {
  readonly reason: Reason;
  readonly retryClass: RetryClass;
  readonly exitCode: number | undefined;
  readonly details: Details | undefined;

  constructor(
    retryClass: RetryClass,
    reason: Reason,
    message: string,
    { exitCode, details }: { exitCode?: number; details?: Details } = {},
  ) {
    super(message);
    this.retryClass = retryClass;
    this.reason = reason;
    this.exitCode = exitCode;
    this.details = details;
  }
}

/** Each runtime keeps at least this much of a container's latest output, and at most half as much again. */
export const LOG_KEPT_BYTES = 16 * 2 ** 20;

export const LOG_CUT_NOTICE =
  "[orchctl: this log passed 16 MiB and was rotated; its oldest lines are cut]\n";

export function loginFor(
  logins: readonly RegistryLogin[],
  registry: string,
): RegistryLogin | undefined {
  return logins.find(({ serveraddress }) => registryOf(`${serveraddress}/`) === registry);
}
