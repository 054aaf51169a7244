// orchctl with a Node of its own, as one folder. The packages hold it, and `machine` copies it.

import { cpSync, existsSync, mkdirSync, readFileSync, realpathSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { getPath, parseJson } from "../../system/json.ts";

export const INSTALL_FOLDER = "/opt/orchctl";
export const BUNDLED_NODE = "node/bin/node";
export const PROGRAM = "dist/orchctl.cjs";

const WRAPPER = `#!/bin/sh
root=$(dirname "$(dirname "$(readlink -f "$0")")")
exec "$root/${BUNDLED_NODE}" "$root/${PROGRAM}" "$@"
`;

/** The folder that holds this program's package.json. */
export function ownRoot(): string {
  return dirname(dirname(createRequire(import.meta.url).resolve("#orchctl")));
}

/** Fills `target` with all but Node, and returns the folders of the libraries that it copied. */
export function stageProgram(root: string, target: string): string[] {
  for (const name of ["dist", "package.json"]) {
    cpSync(join(root, name), join(target, name), { recursive: true });
  }
  mkdirSync(join(target, "bin"));
  writeFileSync(join(target, "bin/orchctl"), WRAPPER, { mode: 0o755 });

  const copied = new Set<string>();
  const copyNeededBy = (folder: string, copy: string): void => {
    for (const [name, source] of dependenciesOf(folder)) {
      const isNested = source === join(folder, "node_modules", name);
      const destination = join(isNested ? copy : target, "node_modules", name);
      if (copied.has(destination)) continue;
      copied.add(destination);
      cpSync(realpathSync(source), destination, {
        recursive: true,
        filter: (path) => path !== join(source, "node_modules"),
      });
      copyNeededBy(source, destination);
    }
  };
  copyNeededBy(root, target);
  return Array.from(copied);
}

/** The name and folder of each that is installed. Those for other platforms are not. */
function dependenciesOf(folder: string): [name: string, folder: string][] {
  const file = join(folder, "package.json");
  const manifest = parseJson(readFileSync(file, "utf8"));
  const names = ["dependencies", "optionalDependencies"].flatMap((key) =>
    Object.keys(getPath(manifest, [key]) ?? {}),
  );
  const places = createRequire(file).resolve.paths("any-package") ?? [];
  return names.flatMap((name) => {
    const found = places.map((place) => join(place, name)).find((path) => existsSync(path));
    return found === undefined ? [] : [[name, found]];
  });
}
