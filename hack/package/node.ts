// Fetches the builds of Node that the packages hold and the tests run.

import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, renameSync } from "node:fs";
import { join } from "node:path";
import { BUNDLED_NODE, INSTALL_FOLDER } from "../../cli/machine/bundle.ts";
import { command, tryCommand } from "../../system/command.ts";
import { parseJson, textAt } from "../../system/json.ts";
import { removeTree } from "../../system/trees.ts";
import { cached } from "../lab/cache.ts";

export type Architecture = "x64" | "arm64";

const CONDA_PLATFORMS = { x64: "linux-64", arm64: "linux-aarch64" };
/** For a mirror of conda-forge that has no build for the architecture. */
const NPM_VERSION = "24.18.1";

/** A folder with `node/bin/node`, the libraries that it loads, and their licences in `node/licenses`. */
export function fetchNode(major: number, architecture: Architecture): Promise<string> {
  return cached(`node-${major}-${architecture}`, async (folder) => {
    if (await fromCondaForge(major, architecture, folder)) return;
    if (architecture === "x64" || !NPM_VERSION.startsWith(`${major}.`)) {
      throw new Error(`micromamba cannot get Node ${major} for ${architecture} from conda-forge`);
    }
    console.log(
      `conda-forge offers no Node for ${architecture} here, so it comes from the npm package node-linux-${architecture}.`,
    );
    const unpacked = join(folder, "npm");
    await unpackFromNpm(`node-linux-${architecture}@${NPM_VERSION}`, unpacked);
    cpSync(join(unpacked, "bin/node"), join(folder, BUNDLED_NODE));
    cpSync(join(unpacked, "LICENSE"), join(folder, "node/licenses/nodejs/LICENSE"));
    await removeTree(unpacked);
  });
}

async function fromCondaForge(
  major: number,
  architecture: Architecture,
  folder: string,
): Promise<boolean> {
  const [prefix, cache] = [join(folder, "prefix"), join(folder, "cache")];
  const created = await tryCommand("env", [
    "CONDA_OVERRIDE_GLIBC=2.28",
    "micromamba",
    "create",
    "--yes",
    "--quiet",
    "--always-copy",
    `--root-prefix=${cache}`,
    `--prefix=${prefix}`,
    // OpenSSL reads its settings from under this path, so it must be one that only root can write.
    `--relocate-prefix=${INSTALL_FOLDER}/node`,
    `--platform=${CONDA_PLATFORMS[architecture]}`,
    "--override-channels",
    "--channel=conda-forge",
    `nodejs=${major}`,
  ]);
  if (created !== undefined) {
    cpSync(join(prefix, "bin/node"), join(folder, BUNDLED_NODE));
    mkdirSync(join(folder, "node/lib"));
    for (const name of readdirSync(join(prefix, "lib")).filter((each) => /\.so(\.|$)/.test(each))) {
      renameSync(join(prefix, "lib", name), join(folder, "node/lib", name));
    }
    for (const file of readdirSync(join(prefix, "conda-meta")).filter((name) =>
      name.endsWith(".json"),
    )) {
      const record = parseJson(readFileSync(join(prefix, "conda-meta", file), "utf8"));
      const licences = join(textAt(record, "extracted_package_dir") ?? "", "info/licenses");
      if (existsSync(licences)) {
        cpSync(licences, join(folder, "node/licenses", textAt(record, "name") ?? ""), {
          recursive: true,
        });
      }
    }
    // GCC's libraries keep theirs here.
    cpSync(join(prefix, "share/licenses"), join(folder, "node/licenses"), { recursive: true });
  }
  await Promise.all([removeTree(prefix), removeTree(cache)]);
  return created !== undefined;
}

export async function unpackFromNpm(spec: string, folder: string): Promise<void> {
  mkdirSync(folder, { recursive: true });
  const file = (
    await command("npm", ["pack", spec, "--silent", "--pack-destination", folder])
  ).trim();
  await command("tar", ["-xzf", join(folder, file), "--strip-components=1", "-C", folder]);
  await removeTree(join(folder, file));
}
