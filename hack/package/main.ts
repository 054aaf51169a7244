// npm run package -- [--arch x64,arm64] [--out FOLDER] [--fast]

import {
  cpSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  renameSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { BUNDLED_NODE, INSTALL_FOLDER, ownRoot, stageProgram } from "../../cli/machine/bundle.ts";
import manifest from "../../package.json" with { type: "json" };
import { command } from "../../system/command.ts";
import { removeTree } from "../../system/trees.ts";
import { writeCodeCaches } from "../code-cache.ts";
import { Needs, requireNeeds } from "../needs.ts";
import { noticesOf } from "../notices.ts";
import { type Architecture, fetchNode, unpackFromNpm } from "./node.ts";

const NODE_MAJOR = 24;

/** Where Debian's shells look for each. */
const COMPLETIONS = {
  bash: "usr/share/bash-completion/completions/orchctl",
  zsh: "usr/share/zsh/vendor-completions/_orchctl",
  fish: "usr/share/fish/vendor_completions.d/orchctl.fish",
};

/** Tasks keep running through this. */
const AFTER_INSTALL = `#!/bin/sh
set -e
if [ "$1" = configure ] && [ -d /run/systemd/system ]; then
  for unit in orchctl-server orchctl-agent; do
    if systemctl is-active --quiet $unit; then systemctl restart $unit; fi
  done
fi
`;

const { values } = parseArgs({
  options: {
    arch: { type: "string", default: "x64,arm64" },
    out: { type: "string", default: "packages" },
    fast: { type: "boolean", default: false },
  },
});
const out = resolve(values.out);
const level = values.fast ? 1 : 6;

function put(path: string, content: string, mode: number = 0o644): void {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content, { mode });
}

async function stage(architecture: Architecture, folder: string): Promise<void> {
  const root = ownRoot();
  const libraries = stageProgram(root, folder).filter((path) => !path.includes("/@libsql/"));
  const sqlite = `@libsql/linux-${architecture}-gnu`;
  await removeTree(join(folder, "node_modules/@libsql"));
  await unpackFromNpm(
    `${sqlite}@${manifest.dependencies.libsql}`,
    join(folder, "node_modules", sqlite),
  );
  cpSync(await fetchNode(NODE_MAJOR, architecture), folder, {
    recursive: true,
    verbatimSymlinks: true,
  });
  for (const name of ["README.md", "docs", "manifests"]) {
    cpSync(join(root, name), join(folder, name), { recursive: true });
  }

  // Another architecture's Node cannot run here, and does without.
  if (architecture === process.arch) {
    writeCodeCaches(join(folder, BUNDLED_NODE), join(folder, "dist"));
  }

  const orchctl = (...args: string[]): Promise<string> =>
    command(process.execPath, [join(root, "dist/orchctl.cjs"), ...args]);
  put(join(folder, "schema.json"), await orchctl("explain", "-o", "json-schema"));
  for (const shell of Object.keys(COMPLETIONS)) {
    put(join(folder, "completions", shell), await orchctl("completion", shell));
  }
  const notices = [
    "The licences of Node and of the libraries that it loads are in node/licenses.\n",
    readFileSync(join(root, "dist/THIRD-PARTY.md"), "utf8"),
    noticesOf(libraries),
  ];
  put(join(folder, "THIRD-PARTY.md"), notices.join("\n"));
}

function controlFile(architecture: string): string {
  const fields = {
    Package: manifest.name,
    Version: manifest.version,
    Architecture: architecture,
    Maintainer: "The orchctl project",
    Depends: "libc6 (>= 2.28), libgcc-s1, libstdc++6",
    Recommends: "docker.io | docker-ce, git, iproute2, iptables, nftables, restic, wireguard-tools",
    Section: "admin",
    Priority: "optional",
    Description: manifest.description,
  };
  return Object.entries(fields)
    .map(([name, value]) => `${name}: ${value}\n`)
    .join("");
}

async function pack(architecture: Architecture, scratch: string): Promise<string[]> {
  const debianName = architecture === "x64" ? "amd64" : architecture;
  const tarball = join(out, `orchctl-${manifest.version}-linux-${architecture}.tar.gz`);
  const deb = join(out, `orchctl_${manifest.version}_${debianName}.deb`);
  const [folder, tree] = [join(scratch, "orchctl"), join(scratch, "deb")];
  await stage(architecture, folder);
  await command("tar", [
    "-I",
    `gzip -${level}`,
    "--owner=0",
    "--group=0",
    "-cf",
    tarball,
    "-C",
    scratch,
    "orchctl",
  ]);

  mkdirSync(dirname(join(tree, INSTALL_FOLDER)), { recursive: true });
  renameSync(folder, join(tree, INSTALL_FOLDER));
  const links = [
    ["bin/orchctl", "usr/bin/orchctl"],
    ["THIRD-PARTY.md", "usr/share/doc/orchctl/copyright"],
    ...Object.entries(COMPLETIONS).map(([shell, path]) => [`completions/${shell}`, path]),
  ];
  for (const [target = "", path = ""] of links) {
    mkdirSync(dirname(join(tree, path)), { recursive: true });
    symlinkSync(join(INSTALL_FOLDER, target), join(tree, path));
  }
  put(join(tree, "DEBIAN/control"), controlFile(debianName));
  put(join(tree, "DEBIAN/postinst"), AFTER_INSTALL, 0o755);
  await command("dpkg-deb", [
    "--root-owner-group",
    values.fast ? "-Znone" : "-Zgzip",
    "--build",
    tree,
    deb,
  ]);
  return [tarball, deb];
}

requireNeeds([Needs.micromamba, Needs.dpkg]);
process.umask(0o022);
mkdirSync(out, { recursive: true });
for (const architecture of values.arch.split(",")) {
  if (architecture !== "x64" && architecture !== "arm64") {
    throw new Error("--arch takes x64 and arm64");
  }
  const scratch = mkdtempSync(join(tmpdir(), "orchctl-package-"));
  try {
    console.log((await pack(architecture, scratch)).join("\n"));
  } finally {
    await removeTree(scratch);
  }
}
