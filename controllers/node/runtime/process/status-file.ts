import {
  appendFileSync,
  existsSync,
  linkSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { checkFormat, codeOf, isSystemError } from "../../../../system/errors.ts";
import { parseJson } from "../../../../system/json.ts";

// What is known of a process task, in its folder. The shim writes it and any agent can read it.
// It is JSON lines, each adding fields. They all fit in the disk block that the first one took, so
// an exit code is recorded even if the disk has filled since.

const STATUS_FORMAT = 1;

export interface ProcessStatus {
  /** The process that is its parent, and a word of that one's command line, since ids are reused. */
  shim: { pid: number; word: string };
  startedAt: number;
  /** The id of its process group. */
  group?: number;
  /** Set once its command has exited and its output has drained. */
  exit?: { code: number; at: number };
  /** Its group is empty and all its output is saved. */
  closed?: boolean;
}

function pathIn(folder: string): string {
  return join(folder, "status");
}

/** Creates the file whole. However many try, it returns true for one. */
export function claim(folder: string, status: ProcessStatus): boolean {
  const draft = `${pathIn(folder)}.${process.pid}`;
  try {
    writeFileSync(draft, `${JSON.stringify({ format: STATUS_FORMAT, ...status })}\n`);
    linkSync(draft, pathIn(folder));
    return true;
  } catch (error) {
    if (codeOf(error) === "EEXIST") return false;
    throw error;
  } finally {
    rmSync(draft, { force: true });
  }
}

export function addToStatus(folder: string, fields: Partial<ProcessStatus>): void {
  try {
    appendFileSync(pathIn(folder), `${JSON.stringify(fields)}\n`);
  } catch (error) {
    // The task has been removed, or the disk has failed. Neither may stop the shim's other tasks.
    if (!isSystemError(error)) throw error;
  }
}

/** Undefined if it was never started. */
export function readStatus(folder: string): ProcessStatus | undefined {
  const path = pathIn(folder);
  const stats = statSync(path, { throwIfNoEntry: false });
  if (stats === undefined) return readShellShimStatus(folder);
  // After a power cut the file can be empty, and its shim is gone in any case.
  const status = {
    format: STATUS_FORMAT,
    shim: { pid: 0, word: folder },
    startedAt: stats.mtimeMs,
  };
  for (const line of readFileSync(path, "utf8").split("\n")) Object.assign(status, parseJson(line));
  checkFormat(path, status.format, STATUS_FORMAT);
  return status;
}

/** The first release ran each task under a shell, which led its group and wrote `pid` and `exit`. */
function readShellShimStatus(folder: string): ProcessStatus | undefined {
  const read = (name: string): { value: number; at: number } | undefined => {
    const path = join(folder, name);
    const text = existsSync(path) ? readFileSync(path, "latin1") : "";
    return text.endsWith("\n") ? { value: Number(text), at: statSync(path).mtimeMs } : undefined;
  };
  const [pid, exit] = [read("pid"), read("exit")];
  return (
    pid && {
      shim: { pid: pid.value, word: folder },
      startedAt: pid.at,
      group: pid.value,
      exit: exit && { code: exit.value, at: exit.at },
    }
  );
}
