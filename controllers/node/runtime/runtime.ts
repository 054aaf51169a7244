import type { Duplex, Readable, Writable } from "node:stream";
import type { Task } from "../../../api/objects/task.ts";
import type { Container } from "../../../api/objects/task/container.ts";
import type { Bytes } from "../../../system/bytes.ts";
import type { Cause, Placed } from "../state/assignment.ts";

/** One container or process of one attempt. The same unit always means the same thing to a runtime. */
export interface Unit {
  /** The assignment's. */
  key: string;
  task: Task;
  attempt: number;
  /** The name of an init container or sidecar, or NETWORK_ROLE. Absent for the task itself. */
  role?: string;
}

/** A container that does nothing but hold a network for others to join. */
export const NETWORK_ROLE = "_network";

export type Mount = { target: string; readOnly: boolean } & (
  { source: string } | { tmpfsBytes: number | undefined }
);

/** A unit with every reference resolved. */
export interface Launch {
  unit: Unit;
  container: Container;
  env: Record<string, string>;
  mounts: Mount[];
  /** Shares the network of the attempt's NETWORK_ROLE unit. */
  joinsNetwork: boolean;
  /** Lines for /etc/hosts beyond the task's own, as `NAME:ADDRESS`. */
  hosts: string[];
}

export interface Exit {
  /** Absent if the unit vanished without leaving one. */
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

export interface Execution {
  stdin: Writable;
  stdout: Readable;
  stderr: Readable;
  resize(columns: number, rows: number): void;
  exitCode: Promise<number>;
}

export interface ExecRequest {
  argv: string[];
  stdin: boolean;
  tty: boolean;
  /** The unit's own, for a runtime that does not keep them. */
  env: Record<string, string>;
}

/**
 * Docker, or the host. Units outlive the agent, and every method may be called again after a crash.
 * Any of them throws RuntimeDown if the runtime does not answer.
 */
export interface Runtime {
  /** Throws RuntimeDown unless it answers. */
  check(): Promise<void>;
  /** Makes sure of a container's image. Throws an Obstacle. Returns whether it pulled. */
  pull(
    container: Container,
    logins: readonly RegistryLogin[],
    progress: (message: string) => void,
    signal: AbortSignal,
  ): Promise<boolean>;
  /** Starts a unit, unless it has ever been started. Throws an Obstacle if it cannot run. */
  start(launch: Launch): Promise<Placed>;
  /** Undefined if the unit was never started, or has been removed. */
  find(unit: Unit): Promise<Placed | undefined>;
  /** Resolves once its command has exited, its output has drained and nothing of it runs. */
  wait(unit: Unit, signal: AbortSignal): Promise<Exit>;
  /** Signals it once, kills what is left of it after `graceMs`, and resolves once nothing of it runs. */
  stop(unit: Unit, graceMs: number, signal: AbortSignal): Promise<void>;
  /** Starts a sidecar again that has exited. */
  revive(unit: Unit): Promise<void>;
  /** What is kept of its output. With `follow`, until it ends. */
  logs(unit: Unit, follow: boolean, signal: AbortSignal): Bytes;
  exec(unit: Unit, request: ExecRequest, signal: AbortSignal): Promise<Execution>;
  connect(unit: Unit, placed: Placed, port: number, signal: AbortSignal): Promise<Duplex>;
  /** CPU time so far in milliseconds, and resident bytes. */
  usage(unit: Unit): Promise<{ cpuMs: number; memory: number }>;
  /** The first of its limits that it has passed, of those that the runtime cannot enforce itself. */
  excess(unit: Unit, signal: AbortSignal): Promise<Cause | undefined>;
  /** A tar archive with one entry at its root: the file or folder at `path`. */
  archive(unit: Unit, path: string, signal: AbortSignal): Bytes;
  /** Where the unit would find `path`, which may be relative. */
  resolve(unit: Unit, path: string): Promise<string>;
  /** Copies what a container's image has at `path` into a folder of the host. */
  copyFromImage(
    container: Container,
    path: string,
    folder: string,
    signal: AbortSignal,
  ): Promise<void>;
  /** Removes it by force. It need not exist. */
  remove(unit: Unit): Promise<void>;
}

/** Why an attempt cannot start. */
export class Obstacle extends Error implements Cause {
  readonly reason: string;
  /**
   * `wait`: it may pass, so the same attempt is tried again. `pull`: likewise, but not for ever.
   * `attempt`: the attempt has failed. `task`: so would every other.
   */
  readonly fails: "wait" | "pull" | "attempt" | "task";
  readonly exitCode: number | undefined;

  constructor(fails: Obstacle["fails"], reason: string, message: string, exitCode?: number) {
    super(message);
    this.fails = fails;
    this.reason = reason;
    this.exitCode = exitCode;
  }
}

/** Each runtime keeps at least this much of a unit's latest output, and at most half as much again. */
export const LOG_KEPT_BYTES = 16 * 2 ** 20;

export const LOG_CUT_NOTICE =
  "[orchctl: this log passed 16 MiB and was rotated; its oldest lines are cut]\n";
