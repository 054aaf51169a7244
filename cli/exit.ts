import { abortable } from "../system/lifetime.ts";

export const ExitCode = { ok: 0, failed: 1, usage: 2, interrupted: 130 } as const;

/** Ends the command with this code, and with the message if there is one. */
export class Exit extends Error {
  readonly code: number;

  constructor(code: number, message: string = "") {
    super(message);
    this.code = code;
  }
}

export function badUsage(message: string): Exit {
  return new Exit(ExitCode.usage, message);
}

export function failure(message?: string): Exit {
  return new Exit(ExitCode.failed, message);
}

/** Aborts at the first Ctrl-C or its like, with an Exit as the reason. A second one aborts `hurry`, if there is one, and the next ends the process at once. */
export function interruption(hurry?: AbortController): AbortSignal {
  const controller = abortable();
  // npm and the terminal can each deliver the same Ctrl-C.
  let firstAt = Infinity;
  // Not SIGPIPE: any socket whose peer has gone raises it.
  for (const name of ["SIGINT", "SIGTERM", "SIGHUP"] as const) {
    process.on(name, () => {
      if (name === "SIGINT" && performance.now() - firstAt > 300) {
        if (hurry === undefined || hurry.signal.aborted) process.exit(ExitCode.interrupted);
        firstAt = Infinity;
        hurry.abort();
      }
      firstAt = Math.min(firstAt, performance.now());
      controller.abort(new Exit(ExitCode.interrupted));
    });
  }
  return controller.signal;
}
