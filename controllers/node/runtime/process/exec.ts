import { spawn } from "node:child_process";
import { once } from "node:events";
import { constants } from "node:os";
import { PassThrough } from "node:stream";
import { onAbort } from "../../../../system/lifetime.ts";
import { signalProcess } from "../../../../system/signals.ts";
import type { ExecRequest, Execution } from "../runtime.ts";
import { quoted, which, withSystemShell } from "./programs.ts";

/** The `script` of macOS refuses a socket as its input, which is what Node gives a child. So it gets a pipe. */
function inTerminal(script: string, argv: readonly string[]): string[] {
  return process.platform === "linux"
    ? [script, "-qec", argv.map(quoted).join(" "), "/dev/null"]
    : [
        "/bin/bash",
        "-c",
        'exec "$@" < <(cat 2>/dev/null)',
        "bash",
        script,
        "-q",
        "/dev/null",
        ...argv,
      ];
}

/** Runs a further command on the host. Node cannot open a terminal itself, so `script` does that. */
export async function execOnHost(
  { argv: given, stdin, tty, env }: ExecRequest,
  cwd: string,
  signal: AbortSignal,
): Promise<Execution> {
  const argv = withSystemShell(given);
  const script = tty ? which("script", process.env["PATH"]) : undefined;
  if (tty && script === undefined) {
    throw new Error("a terminal for a process task needs the `script` program on its node");
  }
  const [program = "", ...args] = script === undefined ? argv : inTerminal(script, argv);
  if (which(program, env["PATH"], cwd) === undefined) {
    throw new Error(`there is no executable "${program}" in PATH`);
  }

  const child = spawn(program, args, {
    cwd,
    env: tty ? { TERM: "xterm", ...env, SHELL: "/bin/sh" } : env,
    detached: true,
  });
  const exitCode = new Promise<number>((resolve) =>
    child.once("exit", (code, killedBy) =>
      resolve(code ?? 128 + constants.signals[killedBy ?? "SIGKILL"]),
    ),
  );
  await once(child, "spawn");
  const release = onAbort(signal, () => signalProcess(-(child.pid ?? process.pid), "SIGKILL"));
  child.once("close", release);
  // A command need not read its input.
  child.stdin.on("error", () => child.stdin.destroy());
  if (!stdin && !tty) child.stdin.end();
  return {
    stdin: child.stdin,
    // When a child exits, Node throws away the output that nobody has begun to read.
    stdout: child.stdout.pipe(new PassThrough()),
    stderr: child.stderr.pipe(new PassThrough()),
    resize: () => {},
    exitCode,
  };
}
