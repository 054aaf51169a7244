import { execFileSync } from "node:child_process";
import { constants, openSync, rmSync } from "node:fs";
import { join } from "node:path";

const BATCH = 16;

export interface Pipe {
  read: number;
  write: number;
}

/**
 * Real pipes. What Node calls a pipe is a socket, on which `echo x >/dev/stderr` fails. It cannot
 * make one itself, so `mkfifo` makes several at a time, which are opened and then unlinked.
 */
export class Pipes {
  readonly #spare: Pipe[] = [];

  /** `folder` is any that can be written. */
  take(folder: string): Pipe {
    for (;;) {
      const pipe = this.#spare.pop();
      if (pipe !== undefined) return pipe;
      this.#make(folder);
    }
  }

  giveBack(unused: Pipe): void {
    this.#spare.push(unused);
  }

  #make(folder: string): void {
    const paths = Array.from({ length: BATCH }, (_, i) => join(folder, `pipe.${process.pid}.${i}`));
    try {
      execFileSync("mkfifo", paths, { stdio: ["ignore", "ignore", "pipe"] });
      for (const path of paths) {
        const read = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
        this.#spare.push({ read, write: openSync(path, constants.O_WRONLY) });
      }
    } finally {
      for (const path of paths) rmSync(path, { force: true });
    }
  }
}
