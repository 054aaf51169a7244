import { createReadStream, readFileSync, statSync } from "node:fs";
import { readdir, stat } from "node:fs/promises";
import { homedir } from "node:os";
import { basename, dirname, join, resolve } from "node:path";
import { MAX_FILE_BYTES } from "../../api/schema/limits.ts";
import { capped, collect } from "../../system/bytes.ts";
import { codeOf, messageOf } from "../../system/errors.ts";
import { byText } from "../../system/json.ts";
import { machineId } from "../../system/machine-id.ts";
import { decodeText } from "../../api/formats/decode.ts";
import { formatDiagnostic, invalidAt, InvalidInput, mapAll } from "../../api/formats/diagnostic.ts";
import type { Manifest } from "../../api/formats/manifest.ts";
import { STDIN } from "../../api/formats/names.ts";
import { recognize } from "../../api/formats/recognize.ts";
import type { Source } from "../../api/formats/source.ts";
import type { ConvertContext } from "../../api/formats/context.ts";
import { parseYaml } from "../../api/formats/yaml.ts";
import { note, warn } from "../output/terminal.ts";
import { acceptsLoss, type FileFlags } from "./file-flags.ts";
import { type Batch, selectFiles } from "./folder.ts";
import { Uploads } from "./uploads.ts";

const SKIPPED_SHOWN = 10;

/** What the files are read for. */
export interface Purpose extends Partial<
  Pick<ConvertContext, "packer" | "isRelease" | "temporaryFolders" | "home" | "environment">
> {
  /** The objects are to be deleted, so it does not matter whether they would work. */
  isRemoval?: boolean;
  /** Throws for a path that may not be read. */
  checkPath?(path: string): void;
}

/** Reads every file that the flags name, and prints any warnings. Throws InvalidInput. */
export async function loadManifests(flags: FileFlags, purpose: Purpose = {}): Promise<Manifest[]> {
  const readFile = (path: string): Buffer | undefined => {
    purpose.checkPath?.(path);
    return readReferenced(path);
  };
  const context = { ...convertContextOf(flags), readFile, packer: new Uploads(), ...purpose };
  const results = mapAll(await readBatches(flags, context), ({ sources, variables }) =>
    recognize(sources, { ...context, environment: { ...variables, ...context.environment } }),
  );
  const warnings = results.flatMap((result) => result.warnings);
  if (flags.strict && warnings.length > 0) throw new InvalidInput(warnings);
  const unaccepted = warnings
    .filter(
      ({ grave, fields = [] }) => grave && !flags.acceptLoss && !fields.some(acceptsLoss(flags)),
    )
    .map((loss) => ({
      ...loss,
      message: `${loss.message}. Pass --accept-loss=${loss.fields?.at(-1)} to go on anyway.`,
    }));
  if (unaccepted.length > 0) throw new InvalidInput(unaccepted);
  for (const warning of warnings) warn(formatDiagnostic(warning));
  return results.flatMap((result) => result.manifests);
}

/** A pipeline's step has these only while its Run is kept. */
export function temporaryFoldersOfStep(): string[] {
  const {
    ORCH_WORKSPACE: workspace,
    ORCH_OUTPUT: output,
    ORCH_RUN_ID: run,
    ORCH_TASK_IMAGE: image,
  } = process.env;
  if (run === undefined) return [];
  // A process's scratch folder is beside its outputs. Nothing of a container's own is on its node at all.
  const own = image ? process.cwd() : output && dirname(dirname(output));
  return [workspace, own].flatMap((folder) => folder || []);
}

/** Files that are named belong together, as do those found in one folder: each batch can be a Compose project. */
async function readBatches(
  flags: FileFlags,
  context: ConvertContext & Purpose,
): Promise<{ sources: Source[]; variables?: Record<string, string> }[]> {
  const named = { sources: new Array<Source>() };
  const batches = new Set<{ sources: Source[]; variables?: Record<string, string> }>();
  for (const path of flags.filename) {
    context.checkPath?.(path);
    const found = await filesIn(path, flags.recursive === true);
    if (found === undefined) {
      const file = path === "-" ? STDIN : path;
      const sources = await readSources([file], context);
      if (sources.length === 0) throw isEmpty(file);
      named.sources = named.sources.concat(sources);
      batches.add(named);
      continue;
    }
    const selected = selectFiles(path, found, context);
    if (selected.batches.length === 0) {
      throw invalidAt(
        { file: resolve(path) },
        "it has no YAML or JSON file: there is nothing in it to apply",
      );
    }
    noteSkipped(selected.skipped);
    const read = await Promise.all(
      selected.batches.map(async ({ files, variables }) => ({
        sources: await readSources(files, context),
        variables,
      })),
    );
    if (read.every(({ sources }) => sources.length === 0)) throw isEmpty(path);
    for (const batch of read) batches.add(batch);
    for (const batch of selected.batches) noteMerged(batch);
  }
  return Array.from(batches);
}

async function readSources(files: readonly string[], { checkPath }: Purpose): Promise<Source[]> {
  const sources: Source[][] = [];
  for (const file of files) {
    if (file !== STDIN) checkPath?.(file);
    sources.push(parseYaml(file, decodeText(file, await readBounded(file))));
  }
  return sources.flat();
}

function isEmpty(file: string): InvalidInput {
  return invalidAt({ file, line: 1 }, "it is empty: there is nothing in it to apply");
}

function noteSkipped(files: readonly string[]): void {
  if (files.length === 0) return;
  const isCompose = (file: string): boolean => basename(file).includes("compose");
  const shown = files
    .toSorted((a, b) => Number(isCompose(b)) - Number(isCompose(a)))
    .slice(0, SKIPPED_SHOWN);
  const more = files.length > shown.length ? ` and ${files.length - shown.length} more` : "";
  const advice = files.some(isCompose) ? " To use a Compose file, name it with -f." : "";
  note(`Not read as manifests: ${shown.join(", ")}${more}.${advice}`);
}

/** They may be for different places, as one for development and one for production are. */
function noteMerged({ files, isGuessed }: Batch): void {
  const merged = files.filter((file) => basename(file).includes("compose"));
  if (!isGuessed || merged.length < 2) return;
  note(`Merging ${merged.join(" and ")}. To use one Compose file, name it with -f.`);
}

function convertContextOf({
  project,
  profile,
  envFile,
}: FileFlags): Omit<ConvertContext, "readFile"> {
  return {
    cwd: process.cwd(),
    home: homedir(),
    machine: machineId(),
    environment: process.env,
    project,
    profiles: profile,
    envFiles: envFile,
  };
}

/** A file that another names. A folder is none: `.env` is a common name for Python's environments. */
function readReferenced(file: string): Buffer | undefined {
  try {
    const stats = statSync(file, { throwIfNoEntry: false });
    if (stats === undefined || stats.isDirectory()) return undefined;
    if (stats.size > MAX_FILE_BYTES) throw tooLarge(file);
    // A device such as /dev/zero has no end, and /dev/null is a way to name an empty file.
    return stats.isFile() || stats.isFIFO() ? readFileSync(file) : Buffer.alloc(0);
  } catch (error) {
    return unreadable(file)(error);
  }
}

/** Undefined unless it is a folder. */
async function filesIn(path: string, recursive: boolean): Promise<string[] | undefined> {
  if (path === "-" || !(await stat(path).catch(unreadable(path))).isDirectory()) return undefined;
  const names = await readdir(path, { recursive }).catch(unreadable(path));
  return names
    .filter((name) => /\.(ya?ml|json)$/i.test(name) && !/(^|\/)\./.test(name))
    .toSorted((a, b) => Number(isOverride(a)) - Number(isOverride(b)) || byText(a, b))
    .map((name) => join(path, name));
}

function isOverride(name: string): boolean {
  return /\.override\.ya?ml$/.test(name);
}

function tooLarge(file: string): InvalidInput {
  return invalidAt({ file }, "it is over the limit of 32 MiB for a file");
}

export function readBounded(file: string): Promise<Buffer> {
  const stream = file === STDIN ? process.stdin : createReadStream(file);
  return collect(capped(stream, MAX_FILE_BYTES, () => tooLarge(file))).catch(unreadable(file));
}

function unreadable(file: string): (error: unknown) => never {
  return (error) => {
    if (error instanceof InvalidInput) throw error;
    throw invalidAt(
      { file },
      codeOf(error) === "ENOENT"
        ? "there is no such file"
        : `it cannot be read: ${messageOf(error)}`,
    );
  };
}
