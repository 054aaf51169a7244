import type { ChildProcess } from "node:child_process";
import { createInterface } from "node:readline";
import { messageOf } from "../../../../../system/errors.ts";
import { parseJson, unsafeCast } from "../../../../../system/json.ts";
import { addToStatus, claim, type ProcessStatus } from "../status-file.ts";
import { Pipes } from "./pipes.ts";
import type { Notice, StartRequest } from "./protocol.ts";
import { spawnTask, watchTask } from "./run-task.ts";

// The shim: a small program that is the parent of an agent's process tasks. It saves their output and
// exit codes, and outlives the agent. It ends once its input has closed and its last task is over.

const [word = ""] = process.argv.slice(2);
const pipes = new Pipes();

// So that it is neither a match for `pkill node`, nor ended before its tasks at a shutdown.
process.title = word;
for (const signal of ["SIGTERM", "SIGINT", "SIGHUP", "SIGUSR1"]) process.on(signal, () => {});
// The agent has gone. The next one reads the status files.
process.stdout.on("error", () => {});

function notify(notice: Notice): void {
  process.stdout.write(`${JSON.stringify(notice)}\n`);
}

async function run(request: StartRequest): Promise<void> {
  const { folder } = request;
  const record = (fields: Partial<ProcessStatus>): void => {
    addToStatus(folder, fields);
    notify({ folder, last: fields.closed });
  };
  const pipe = pipes.take(folder);
  let claimed = false;
  try {
    claimed = claim(folder, { shim: { pid: process.pid, word }, startedAt: Date.now() });
  } finally {
    if (!claimed) pipes.giveBack(pipe);
  }
  if (!claimed) return notify({ folder, last: true });

  let child: ChildProcess;
  try {
    child = await spawnTask(request, pipe);
  } catch (error) {
    addToStatus(folder, { closed: true });
    return notify({ folder, error: { message: messageOf(error), transient: false } });
  }
  const watching = watchTask(request, child, pipe, record);
  record({ group: child.pid });
  return watching;
}

createInterface({ input: process.stdin }).on("line", (line) => {
  // An agent that is killed can leave half a line.
  const request = unsafeCast<StartRequest | undefined>(parseJson(line));
  if (request === undefined) return;
  run(request).catch((error: unknown) =>
    notify({ folder: request.folder, error: { message: messageOf(error), transient: true } }),
  );
});
