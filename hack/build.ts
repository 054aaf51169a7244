import { execFileSync } from "node:child_process";
import { chmodSync, existsSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join, relative, resolve } from "node:path";
import { build, type BuildOptions, type Metafile, type Plugin } from "esbuild";
import manifest from "../package.json" with { type: "json" };
import { CACHED_COMMANDS, writeCodeCaches } from "./code-cache.ts";
import { noticesOf } from "./notices.ts";

// Bundles the command, the library and the dashboard into dist/. Each command is a chunk that loads on demand.

/** dockerode loads SSH and gRPC clients up front, for features that orchctl never uses. */
const withoutDockerExtras: Plugin = {
  name: "without-docker-extras",
  setup(bundler) {
    bundler.onLoad(
      { filter: /node_modules.(docker-modem.lib.ssh|dockerode.lib.(session|buildkit))\.js$/ },
      () => ({
        contents:
          'module.exports = () => { throw new Error("this part of dockerode is not bundled"); };',
      }),
    );
  },
};

/** undici's main file also loads fetch, WebSocket, caches and mocks, which the edge would pay for in memory. */
const onlyUndicisPool: Plugin = {
  name: "only-undicis-pool",
  setup(bundler) {
    bundler.onLoad({ filter: /node_modules.undici.index\.js$/ }, () => ({
      contents: 'exports.Pool = require("./lib/dispatcher/pool.js");',
    }));
  },
};

/**
 * esbuild makes a chunk for each set of importers, which leaves what every command needs in dozens
 * of files that load slowly. If all that loads on demand also imports `get`, those become one.
 */
const oneCommonChunk: Plugin = {
  name: "one-common-chunk",
  setup(bundler) {
    bundler.onResolve({ filter: /\.ts$/ }, ({ kind, path, resolveDir }) =>
      kind === "dynamic-import" || kind === "entry-point"
        ? { namespace: "on-demand", path: relative(".", resolve(resolveDir, path)) }
        : undefined,
    );
    bundler.onLoad({ filter: /./, namespace: "on-demand" }, ({ path }) => ({
      contents: `import "./cli/commands/get.ts"; export * from "./${path}";`,
      resolveDir: ".",
    }));
  },
};

/** Leaves out the commands and jobs that `cli/main.ts` loads only when they are asked for. */
function onlyCommand(name: string): Plugin {
  return {
    name: "only-command",
    setup(bundler) {
      bundler.onResolve({ filter: /^\.\/(commands|job)\// }, ({ kind, path }) =>
        kind === "dynamic-import" && path !== `./commands/${name}.ts`
          ? { external: true }
          : undefined,
      );
    },
  };
}

/** The licences of the packages whose code is in the bundle. */
function notices(builds: readonly Metafile[]): string {
  const folders = new Set(
    builds
      .flatMap(({ inputs }) => Object.keys(inputs))
      .flatMap((input) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(input)?.[0] ?? []),
  );
  return noticesOf(folders);
}

if (existsSync("dist")) rmSync("dist", { recursive: true });
const forNode = {
  outdir: "dist",
  chunkNames: "chunks/[name]-[hash]",
  bundle: true,
  splitting: true,
  format: "esm",
  platform: "node",
  target: "node20",
  minifyWhitespace: true,
  minifySyntax: true,
  legalComments: "none",
  metafile: true,
  external: [...Object.keys(manifest.dependencies), "bufferutil", "utf-8-validate"],
  banner: {
    js: 'import { createRequire as __createRequire } from "node:module"; const require = __createRequire(import.meta.url);',
  },
  alias: {
    // Its build for Node cannot be trimmed, and prints what it parses if LOG_TOKENS is set.
    yaml: "./node_modules/yaml/browser/index.js",
    // acme-client brings an older one, and two in one process break each other's ASN.1 schemas.
    "@peculiar/x509": "./node_modules/@peculiar/x509/build/index.js",
  },
  logLevel: "warning",
} satisfies BuildOptions;
const command = await build({
  ...forNode,
  entryPoints: { orchctl: "cli/main.ts" },
  plugins: [withoutDockerExtras, oneCommonChunk],
});
// The value of each of these scripts is a function, which the launcher calls.
await Promise.all(
  CACHED_COMMANDS.map((name) =>
    build({
      ...forNode,
      entryPoints: { [`commands/${name}`]: "cli/main.ts" },
      format: "cjs",
      splitting: false,
      supported: { "dynamic-import": false },
      banner: { js: '(function (require) { "use strict";' },
      footer: { js: "})" },
      plugins: [onlyCommand(name)],
    }),
  ),
);
const library = await build({ ...forNode, entryPoints: { library: "controllers/library.ts" } });
// Programs of their own, which go on running when an upgrade replaces these files. CommonJS, because
// Node starts that sooner.
const programs = await build({
  entryPoints: {
    orchctl: "cli/launcher.ts",
    shim: "controllers/node/runtime/process/shim/main.ts",
    edge: "controllers/node/edge/main.ts",
  },
  outdir: "dist",
  outExtension: { ".js": ".cjs" },
  bundle: true,
  format: "cjs",
  platform: "node",
  target: "node20",
  legalComments: "none",
  metafile: true,
  plugins: [onlyUndicisPool],
  logLevel: "warning",
});
const page = await build({
  entryPoints: ["index.html", "icon.svg", "main.tsx", "styles.css"].map(
    (file) => `dashboard/page/${file}`,
  ),
  outdir: "dist/dashboard",
  loader: { ".html": "copy", ".svg": "copy" },
  bundle: true,
  format: "esm",
  target: "es2023",
  minify: true,
  legalComments: "none",
  metafile: true,
  logLevel: "warning",
});
writeCodeCaches(process.execPath, "dist");
writeFileSync("dist/orchctl.js", `#!/usr/bin/env node\n${readFileSync("dist/orchctl.js", "utf8")}`);
chmodSync("dist/orchctl.js", 0o755);
writeFileSync(
  "dist/THIRD-PARTY.md",
  notices([command, library, programs, page].map(({ metafile }) => metafile)),
);
execFileSync(join("node_modules", ".bin", "tsc"), ["--project", "hack/tsconfig.library.json"], {
  stdio: "inherit",
});
