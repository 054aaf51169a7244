import { join } from "node:path";
import { cached } from "./cache.ts";
import { Child } from "./child.ts";

/** The commits that users have. Whatever they stored, run or wrote against has to keep working. */
export const RELEASES = ["9b4f8e5"];

/** Builds a release from the repository's history, and returns its package's folder. */
export function buildRelease(commit: string): Promise<string> {
  const repository = join(import.meta.dirname, "../..");
  const script = 'git -C "$0" archive "$1" | tar -x && sh hack/setup.sh';
  // Under `npm test`, npm's own variables would point its install at this checkout.
  const env = Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) => !/^npm_(lifecycle|package|command|config_(local_)?prefix)/.test(name),
    ),
  );
  return cached(`release-${commit}`, (cwd) =>
    new Child(["sh", "-c", script, repository, commit], { cwd, env }).output(),
  );
}
