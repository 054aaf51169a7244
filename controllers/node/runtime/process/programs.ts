import { accessSync, constants, statSync } from "node:fs";
import { delimiter, resolve } from "node:path";
import { isSystemError } from "../../../../system/errors.ts";

/** Where a shell would find a program, if it would. */
export function which(
  program: string,
  path: string | undefined,
  cwd: string = "/",
): string | undefined {
  const candidates = program.includes("/")
    ? [resolve(cwd, program)]
    : (path ?? "").split(delimiter).map((folder) => resolve(cwd, folder, program));
  return candidates.find((candidate) => {
    try {
      if (statSync(candidate, { throwIfNoEntry: false })?.isFile() !== true) return false;
      accessSync(candidate, constants.X_OK);
      return true;
    } catch (error) {
      if (isSystemError(error)) return false;
      throw error;
    }
  });
}

/** A string command needs its shell, whatever PATH the task sets. */
export function withSystemShell(argv: readonly string[]): string[] {
  return argv.map((word, i) => (i === 0 && word === "sh" ? "/bin/sh" : word));
}

/** Quotes a word for `sh`. */
export function quoted(word: string): string {
  return `'${word.replaceAll("'", `'\\''`)}'`;
}
