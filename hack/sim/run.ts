import { spawnSync } from "node:child_process";
import { readFileSync, rmSync } from "node:fs";
import { build, type Plugin } from "esbuild";
import { getOwn } from "../../system/json.ts";
import { type Bug, BUGS } from "./bugs.ts";

// npm run simulate -- [--plant BUG] [--seeds N] [--from SEED] [--trace]

function planting(bug: Bug): Plugin {
  return {
    name: "plant",
    setup(bundler) {
      bundler.onLoad({ filter: new RegExp(`${bug.file}$`) }, ({ path }) => {
        const source = readFileSync(path, "utf8");
        if (!source.includes(bug.replace)) {
          throw new Error(`${bug.file} no longer has the code that this bug replaces`);
        }
        return { contents: source.replace(bug.replace, bug.with), loader: "ts" };
      });
    },
  };
}

const args = process.argv.slice(2);
const [, planted] = args.includes("--plant") ? args.splice(args.indexOf("--plant"), 2) : [];
const bug = getOwn(BUGS, planted ?? "");
if (planted !== undefined && bug === undefined) {
  throw new Error(`--plant must be one of ${Object.keys(BUGS).join(", ")}`);
}

const outfile = `node_modules/.cache/simulation-${process.pid}.mjs`;
await build({
  entryPoints: ["hack/sim/main.ts"],
  outfile,
  bundle: true,
  packages: "external",
  format: "esm",
  platform: "node",
  plugins: bug ? [planting(bug)] : [],
});
process.exitCode =
  spawnSync(process.execPath, [outfile, ...args], { stdio: "inherit" }).status ?? 1;
rmSync(outfile);
