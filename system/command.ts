import { execFile } from "node:child_process";
import { codeOf } from "./errors.ts";

export class CommandError extends Error {
  /** Some programs say here why they failed. */
  readonly stdout: string;

  constructor(message: string, stdout: string = "") {
    super(message);
    this.stdout = stdout;
  }
}

/** Runs a program, never through a shell, and returns what it printed. Throws a CommandError. */
export function command(program: string, args: readonly string[], input?: string): Promise<string> {
  // An ordinary user's PATH, and systemd's, may lack the system's own folders.
  const env = { ...process.env, PATH: `${process.env["PATH"]}:/usr/sbin:/sbin` };
  return new Promise((resolve, reject) => {
    const child = execFile(
      program,
      args,
      { env, timeout: 120_000, maxBuffer: 2 ** 26 },
      (error, stdout, stderr) => {
        if (error === null) resolve(stdout);
        else {
          reject(
            new CommandError(
              codeOf(error) === "ENOENT"
                ? `the \`${program}\` program is not installed`
                : `${program}: ${stderr.trim() || error.message}`,
              stdout,
            ),
          );
        }
      },
    );
    // A program that fails early says why on its own.
    child.stdin?.on("error", () => {}).end(input);
  });
}

/** What a command printed, or undefined if it failed. */
export function tryCommand(
  program: string,
  args: readonly string[],
  input?: string,
): Promise<string | undefined> {
  return command(program, args, input).catch((error: unknown) =>
    error instanceof CommandError ? undefined : Promise.reject(error),
  );
}
