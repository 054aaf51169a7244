import { spawnSync } from "node:child_process";
import { readFileSync, rmSync } from "node:fs";
import { build, type Plugin } from "esbuild";
import { parseOptions } from "./options.ts";
import { standInFor } from "./patch.ts";

// npm run simulate -- [--plant BUG] [--seeds N] [--from SEED] [--trace] [--keep-going]

/** Puts a stand-in in place of the module that exports this very function. */
function replacing(exported: { name: string }): Plugin {
  const { name } = exported;
  return {
    name: "replace-export",
    setup(bundler) {
      bundler.onLoad({ filter: /\.ts$/ }, async ({ path, suffix }) => {
        // Loading a module is slow, and `main.ts` would start to run, so most are ruled out first.
        if (suffix !== "" || !readFileSync(path, "utf8").includes(name)) return undefined;
        if ((await import(path))[name] !== exported) return undefined;
        return { contents: standInFor(`${path}?real`, name) };
      });
    },
  };
}

const args = process.argv.slice(2);
const { exported } = parseOptions(args).bug?.patch ?? {};

const outfile = `node_modules/.cache/simulation-${process.pid}.mjs`;
await build({
  entryPoints: ["hack/sim/main.ts"],
  outfile,
  bundle: true,
  packages: "external",
  format: "esm",
  platform: "node",
  plugins: exported === undefined ? [] : [replacing(exported)],
});
process.exitCode =
  spawnSync(process.execPath, [outfile, ...args], { stdio: "inherit" }).status ?? 1;
rmSync(outfile);
