import { type ChildProcessByStdio, spawn } from "node:child_process";
import { createRequire } from "node:module";
import { createInterface } from "node:readline";
import { Readable, type Writable } from "node:stream";
import { type Clock, sleep } from "../../../../system/clock.ts";
import { randomHex } from "../../../../system/digest.ts";
import { parseJson, unsafeCast } from "../../../../system/json.ts";
import { scoped } from "../../../../system/lifetime.ts";
import { Multimap } from "../../../../system/multimap.ts";
import type { Notice, StartRequest } from "./shim/protocol.ts";

/** A shim with no task is kept this long, for the next step. */
const IDLE_MS = 5000;

interface Shim {
  child: ChildProcessByStdio<Writable, Readable, null>;
  /** By folder, the tasks that it has not closed. */
  tasks: Set<string>;
  /** By folder, the starts that it has yet to answer. */
  starts: Map<string, (error: Notice["error"]) => void>;
  cancelIdle(): void;
}

/** Starts tasks through a shim, which is itself started when one is needed. */
export class ShimClient {
  readonly #clock: Clock;
  readonly #wakers = new Multimap<string, () => void>();
  #shim: Shim | undefined;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Resolves once the task has been started, by this shim or another, or with why it was not. */
  start(request: StartRequest): Promise<Notice["error"]> {
    const shim = (this.#shim ??= this.#launch());
    shim.cancelIdle();
    shim.tasks.add(request.folder);
    return new Promise((resolve) => {
      shim.starts.set(request.folder, resolve);
      shim.child.stdin.write(`${JSON.stringify(request)}\n`);
    });
  }

  /** Sleeps for `ms`, or until there is news of a task. There is none of one that an earlier agent started. */
  nextChange(folder: string, ms: number, signal: AbortSignal): Promise<void> {
    return scoped(signal, async (scope) => {
      const wake = (): void => scope.abort(null);
      this.#wakers.add(folder, wake);
      await sleep(this.#clock, ms, scope.signal);
      this.#wakers.delete(folder, wake);
    });
  }

  #launch(): Shim {
    const script = createRequire(import.meta.url).resolve("#shim");
    const child = spawn(
      process.execPath,
      ["--max-semi-space-size=1", script, `orchctl-shim-${randomHex(6)}`],
      {
        cwd: "/",
        env: { PATH: `${process.env["PATH"]}:/usr/bin:/bin` },
        detached: true,
        stdio: ["pipe", "pipe", "ignore"],
      },
    );
    const shim: Shim = { child, tasks: new Set(), starts: new Map(), cancelIdle: () => {} };
    const lost = (why: string): void => {
      if (this.#shim === shim) this.#shim = undefined;
      for (const folder of shim.tasks) {
        this.#onNotice(shim, {
          folder,
          error: { message: `the process shim ${why}`, transient: true },
        });
      }
    };
    child
      .on("error", (error) => lost(`failed: ${error.message}`))
      .once("close", () => lost("has died"));
    // A start that never reached it is answered when it closes.
    child.stdin.on("error", () => {});
    createInterface({ input: child.stdout }).on("line", (line) => {
      const notice = unsafeCast<Notice | undefined>(parseJson(line));
      if (notice !== undefined) this.#onNotice(shim, notice);
    });
    return shim;
  }

  #onNotice(shim: Shim, { folder, error, last }: Notice): void {
    shim.starts.get(folder)?.(error);
    shim.starts.delete(folder);
    for (const wake of this.#wakers.get(folder)) wake();
    if (error === undefined && last !== true) return;
    shim.tasks.delete(folder);
    if (shim.tasks.size > 0 || this.#shim !== shim) return;
    shim.cancelIdle = this.#clock.after(IDLE_MS, () => {
      if (this.#shim === shim) this.#shim = undefined;
      shim.child.stdin.end();
    });
  }
}
