// Which of a folder's files are meant. A project's folder also holds its application's own YAML and JSON.

import { basename, dirname, join, resolve } from "node:path";
import { parseAllDocuments } from "yaml";
import { parseEnvFile } from "../../api/formats/compose/env-file.ts";
import { Interpolator } from "../../api/formats/compose/interpolate.ts";
import { envFilesOf } from "../../api/formats/compose/loader.ts";
import type { ConvertContext } from "../../api/formats/context.ts";
import { decodeText } from "../../api/formats/decode.ts";
import { InvalidInput } from "../../api/formats/diagnostic.ts";
import { kustomizeRefusal } from "../../api/formats/recognize.ts";
import { getOwn, getPath, isList } from "../../system/json.ts";

const COMPOSE_NAMES = ["compose.yaml", "compose.yml", "docker-compose.yml", "docker-compose.yaml"];
const OVERRIDE_NAMES = ["compose", "docker-compose"].flatMap((name) => [
  `${name}.override.yml`,
  `${name}.override.yaml`,
]);

/** Other tools' settings that look like objects. */
const FOREIGN =
  /apiVersion"?:\s*["']?(backstage\.io|skaffold|kind\.x-k8s\.io|k3d\.io|kustomize\.config\.k8s\.io)\//;

type Context = Pick<ConvertContext, "environment" | "envFiles" | "readFile">;

/** Files that belong together. Those that are Compose files make one project. */
export interface Batch {
  files: string[];
  /** Set if the folder's env file chose them, as it then counts wherever they are. */
  variables?: Record<string, string>;
  /** Compose itself would have found none of them. */
  isGuessed?: boolean;
}

/**
 * Sorts what was found in and below `root` by folder. Where Compose would find files of its own
 * accord, exactly those count, and from there down only the others that hold objects or a task list.
 */
export function selectFiles(
  root: string,
  found: readonly string[],
  context: Context,
): { batches: Batch[]; skipped: string[] } {
  const byFolder = new Map<string, string[]>([[join(root, "."), []]]);
  for (const file of found) {
    const folder = dirname(file);
    byFolder
      .set(folder, byFolder.get(folder) ?? [])
      .get(folder)
      ?.push(file);
  }
  const projects: string[] = [];
  const used = new Set<string>();
  const batches = Array.from(byFolder)
    .toSorted(([a], [b]) => depthOf(a) - depthOf(b))
    .map(([folder, files], i): Batch => {
      const chosen =
        (i === 0 ? namedByVariable(folder, context) : undefined) ?? namedByDefault(folder, files);
      if (chosen !== undefined) projects.push(resolve(folder));
      const isInProject = projects.some((project) =>
        `${resolve(folder)}/`.startsWith(`${project}/`),
      );
      const kustomization = files.find((file) => /^kustomization\.ya?ml$/.test(basename(file)));
      if (kustomization !== undefined && !isInProject) throw kustomizeRefusal(kustomization);
      const others = files.filter(
        (file) => !chosen?.files.includes(file) && (!isInProject || isOurs(file, context)),
      );
      const own = [...(chosen?.files ?? []), ...others].filter((file) => !used.has(file));
      for (const file of own) used.add(file);
      return { ...chosen, files: own, isGuessed: chosen === undefined };
    });
  return {
    batches: batches.filter(({ files }) => files.length > 0),
    skipped: found.filter((file) => !used.has(file)),
  };
}

function depthOf(folder: string): number {
  return resolve(folder).split("/").length;
}

function namedByDefault(folder: string, files: readonly string[]): Batch | undefined {
  const [main, override] = [COMPOSE_NAMES, OVERRIDE_NAMES].map((names) =>
    names.map((name) => join(folder, name)).find((file) => files.includes(file)),
  );
  return main === undefined
    ? undefined
    : { files: override === undefined ? [main] : [main, override] };
}

function namedByVariable(folder: string, context: Context): Batch | undefined {
  const variables = new Map<string, string>();
  const lookUp = (name: string): string | undefined =>
    getOwn(context.environment, name) ?? variables.get(name);
  for (const file of envFilesOf(context) ?? [join(folder, ".env")]) {
    const bytes = context.readFile(file);
    // A folder of plain manifests may have an env file in another program's dialect.
    if (bytes?.includes("COMPOSE_") !== true) continue;
    const options = { interpolator: new Interpolator(), lookUp, warnings: [] };
    for (const [name, value] of parseEnvFile(file, decodeText(file, bytes), options)) {
      variables.set(name, value);
    }
  }
  const names =
    lookUp("COMPOSE_FILE")
      ?.split(lookUp("COMPOSE_PATH_SEPARATOR") || ":")
      .filter(Boolean) ?? [];
  const files = names.map((name) => (name.startsWith("/") ? name : join(folder, name)));
  const isElsewhere = files[0] !== undefined && dirname(files[0]) !== folder;
  return files.length === 0
    ? undefined
    : { files, variables: isElsewhere ? Object.fromEntries(variables) : undefined };
}

/** Objects are known by their text, so that one with a syntax error is reported and not passed over. */
function isOurs(file: string, { readFile }: Context): boolean {
  const text = peek(file, readFile);
  const hasKey = (key: string): boolean =>
    new RegExp(`^[-\\s{[]*"?${key}"?:|[{,] *"?${key}"?:`, "m").test(text);
  if (hasKey("apiVersion") && hasKey("kind")) {
    return !FOREIGN.test(text) && !/^(apiVersion: *\d+|(openapi|swagger):.*)$/m.test(text);
  }
  if (!hasKey("runner") && !(hasKey("id") && hasKey("command"))) return false;
  const [first] = parseAllDocuments(text);
  const document: unknown = first?.errors.length === 0 ? first.toJSON() : undefined;
  const task = getPath(isList(document) ? document : getPath(document, ["tasks"]), [0]);
  return [["runner"], ["id", "command"]].some((keys) =>
    keys.every((key) => getPath(task, [key]) !== undefined),
  );
}

/** What cannot be read as text is none of ours. */
function peek(file: string, readFile: Context["readFile"]): string {
  try {
    return decodeText(file, readFile(file) ?? Buffer.alloc(0));
  } catch (error) {
    if (error instanceof InvalidInput) return "";
    throw error;
  }
}
