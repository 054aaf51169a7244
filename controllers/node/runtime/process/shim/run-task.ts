import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, existsSync } from "node:fs";
import { Socket } from "node:net";
import { constants } from "node:os";
import { setTimeout as delay } from "node:timers/promises";
import { processExists } from "../../../../../system/signals.ts";
import { LogWriter } from "../log-files.ts";
import type { ProcessStatus } from "../status-file.ts";
import type { Pipe } from "./pipes.ts";
import type { StartRequest } from "./protocol.ts";

/** What a command leaves running is taken for a daemon, and not a filter, once it is silent for this long. */
const QUIET_MS = 1000;

/** Starts a task in a process group of its own, with both its outputs on `pipe`. */
export async function spawnTask(
  { argv, cwd, env }: StartRequest,
  pipe: Pipe,
): Promise<ChildProcess> {
  const [program = "", ...args] = argv;
  try {
    const child = spawn(program, args, {
      cwd,
      env,
      detached: true,
      stdio: ["ignore", pipe.write, pipe.write],
    });
    if (child.pid === undefined) await once(child, "spawn");
    return child;
  } catch (error) {
    closeSync(pipe.read);
    throw error;
  } finally {
    closeSync(pipe.write);
  }
}

/** Saves a task's output and records its end. Signals are the agent's to send. */
export async function watchTask(
  { folder, maxDrainMs }: StartRequest,
  child: ChildProcess,
  pipe: Pipe,
  record: (fields: Partial<ProcessStatus>) => void,
): Promise<void> {
  const log = new LogWriter(folder);
  const output = new Socket({ fd: pipe.read, readable: true, writable: false });
  let lastOutputAt = 0;
  output.on("data", (chunk) => {
    lastOutputAt = performance.now();
    log.write(chunk, Date.now());
  });
  const outputEnded = new Promise((resolve) => output.on("error", resolve).once("close", resolve));
  const isOver = (): boolean => output.destroyed && !processExists(-(child.pid ?? 0));
  const pause = (ms: number): Promise<unknown> =>
    output.destroyed ? delay(ms) : Promise.race([delay(ms), outputEnded]);

  const code = await exitCodeOf(child);
  const exit = { code, at: Date.now() };
  const exitedAt = performance.now();
  const isDrained = (): boolean =>
    performance.now() >
    Math.min(
      Math.max(exitedAt, lastOutputAt) + QUIET_MS,
      exitedAt + Math.max(maxDrainMs, QUIET_MS),
    );
  while (!isOver() && !isDrained()) await pause(10);

  if (!isOver()) record({ exit });
  while (!isOver() && existsSync(folder)) await pause(50);
  output.destroy();
  log.close();
  record({ exit, closed: true });
}

function exitCodeOf(child: ChildProcess): Promise<number> {
  return new Promise((resolve) =>
    child.once("exit", (code, signal) =>
      resolve(code ?? 128 + constants.signals[signal ?? "SIGKILL"]),
    ),
  );
}
