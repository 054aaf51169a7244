import { execFileSync, spawnSync } from "node:child_process";
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";

// Runs the tests that need only Node and a shell, except the slow ones. It installs nothing.

const PRODUCT = ["api", "cli", "controllers", "dashboard", "system"];
const BUILD_FILES = ["hack/build.ts", "package.json", "package-lock.json"];

/** The build writes this after the bundles, so one that failed halfway does not pass for fresh. */
const BUILT = "dist/THIRD-PARTY.md";

/** Enough to show that the built command works. All of `test/e2e` takes minutes. */
const END_TO_END = ["test/e2e/examples.test.ts", "test/e2e/graph.test.ts"];
const SLOW = ["hack/sim/simulation.test.ts", "api/objects/linear.test.ts", "**/*.long.test.ts"];

function changedAt(path: string): number {
  return statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
}

function isBuildStale(): boolean {
  const builtAt = changedAt(BUILT);
  return PRODUCT.flatMap((folder) =>
    readdirSync(folder, { recursive: true, encoding: "utf8" }).map((file) => join(folder, file)),
  )
    .concat(BUILD_FILES)
    .some((path) => !path.endsWith(".test.ts") && changedAt(path) > builtAt);
}

if (isBuildStale()) execFileSync("node_modules/.bin/tsx", ["hack/build.ts"], { stdio: "inherit" });

const { status } = spawnSync(
  "node_modules/.bin/vitest",
  [
    "run",
    ...SLOW.flatMap((file) => ["--exclude", file]),
    ...process.argv.slice(2),
    // A filter matches anywhere in a path unless it is absolute.
    ...[...PRODUCT, "hack"].map((folder) => join(process.cwd(), folder, "/")),
    ...END_TO_END,
  ],
  { stdio: "inherit" },
);
process.exitCode = status ?? 1;
