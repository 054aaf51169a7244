import { spawnSync } from "node:child_process";
import { rmSync } from "node:fs";
import { join } from "node:path";

/** Those that `cli/launcher.ts` starts from a script of their own. */
export const CACHED_COMMANDS = ["get", "logs", "apply", "deploy", "start", "wait"];

/** A cache suits only the version of Node that wrote it. */
export function writeCodeCaches(node: string, dist: string): void {
  for (const name of CACHED_COMMANDS) {
    rmSync(join(dist, "commands", `${name}.js.cache`), { force: true });
    const { status, stderr } = spawnSync(node, [join(dist, "orchctl.cjs"), name, "--help"], {
      env: { ORCHCTL_WRITE_CODE_CACHE: "1" },
      encoding: "utf8",
    });
    if (status !== 0) throw new Error(`orchctl ${name} --help failed: ${stderr}`);
  }
}
