import { promises, statSync } from "node:fs";
import { syncBuiltinESMExports } from "node:module";

const missing = (): Promise<never> =>
  Promise.reject(Object.assign(new Error("the simulation has no disk"), { code: "ENOENT" }));
const done = async (): Promise<void> => {};

/**
 * Replaces this process's asynchronous file calls, whose timing no seed can fix. Whole files that
 * are written durably can be read back, which is all that the cluster's key needs.
 */
export function removeDisk(): { wipe(): void } {
  const files = new Map<string, string>();
  Object.assign(promises, {
    mkdir: done,
    chmod: done,
    rm: done,
    stat: async (path: string) => (path === "/" ? statSync(path) : missing()),
    lstat: missing,
    readdir: missing,
    open: async (path: string, flags: unknown) =>
      typeof flags === "number"
        ? missing()
        : { path, chmod: done, writeFile: done, sync: done, close: done },
    writeFile: async ({ path }: { path: string }, content: unknown) =>
      typeof content === "string" && files.set(path, content),
    rename: async (from: string, to: string) => files.set(to, files.get(from) ?? ""),
    readFile: async (path: string) => files.get(path) ?? missing(),
  });
  syncBuiltinESMExports();
  return { wipe: () => files.clear() };
}
