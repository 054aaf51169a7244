import { existsSync, lstatSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { BackupJob, BackupResult } from "../../../api/objects/task/backup-job.ts";
import { millis } from "../../../api/schema/units.ts";
import { Engine } from "../../../controllers/node/runtime/docker/engine.ts";
import { pause, resume, writersOf } from "../../../controllers/node/runtime/job/pause.ts";
import { systemClock } from "../../../system/clock.ts";
import { codeOf, messageOf } from "../../../system/errors.ts";
import { unsafeCast } from "../../../system/json.ts";
import { removeTree } from "../../../system/trees.ts";
import { failure } from "../../exit.ts";
import { print } from "../../output/terminal.ts";
import { type JobContext, volumeFolderOf } from "../context.ts";
import { Mirror, signatureOf } from "./mirror.ts";
import { replaceFolder } from "./replace-folder.ts";

/** In the scratch Volume: a folder for each Volume, and the list of the files in them that are links. */
export const COPY_FOLDER = "copy";
const LINKS_FILE = "links.json";
const PAUSES = 3;

export async function copyVolumes(context: JobContext, job: BackupJob): Promise<BackupResult> {
  const { volumes = [], link = "None", maxPause } = job;
  const scratch = volumeFolderOf(context, job.scratch);
  const folders = volumes.map((name) => volumeFolderOf(context, name));
  const unused = volumes.find((name) => !existsSync(volumeFolderOf(context, name)));
  if (unused !== undefined) throw failure(`volume ${unused} has no data yet`);
  await removeTree(scratch);
  mkdirSync(join(scratch, COPY_FOLDER), { recursive: true, mode: 0o700 });

  const mirror = new Mirror({ link });
  const pass = (check?: () => void): void => {
    try {
      for (const name of volumes) {
        mirror.update(volumeFolderOf(context, name), join(scratch, COPY_FOLDER, name), check);
      }
    } catch (error) {
      if (codeOf(error) !== "EACCES" && codeOf(error) !== "EPERM") throw error;
      throw failure(
        `to back up files of other users, the node's agent has to run as root (${messageOf(error)})`,
      );
    }
  };
  pass();
  const pausedMs =
    maxPause === undefined ? undefined : await whilePaused(context, folders, maxPause, pass);
  writeFileSync(
    join(scratch, LINKS_FILE),
    JSON.stringify(link === "Cold" ? [...mirror.linked] : []),
  );
  return { pausedMs };
}

/** Gives the scratch Volume the files of another. */
export async function cloneVolume(
  context: JobContext,
  { volumes: [name] = [], scratch }: BackupJob,
): Promise<BackupResult> {
  const [source, folder] = [volumeFolderOf(context, name), volumeFolderOf(context, scratch)];
  if (!existsSync(source)) throw failure(`the data of volume ${name} is not on this node's disk`);
  await replaceFolder(folder, async (partial) => {
    new Mirror({ link: "None" }).update(source, partial);
    return partial;
  });
  return {};
}

/** Returns how long the pause was. */
async function whilePaused(
  { docker, processGroups: groups = [] }: JobContext,
  folders: readonly string[],
  maxPause: string,
  pass: (check: () => void) => void,
): Promise<number> {
  const engine = docker && new Engine(systemClock, docker.host);
  for (let tries = 0; tries < PAUSES; tries++) {
    const containers = await writersOf(engine, folders);
    const began = performance.now();
    let isAlone: boolean;
    try {
      await pause(engine, folders, { containers, groups });
      pass(() => {
        if (performance.now() - began < millis(maxPause)) return;
        throw failure(
          `the copy needs a pause of more than ${maxPause}. Raise maxPause, or choose another consistency.`,
        );
      });
      isAlone = (await writersOf(engine, folders)).length === 0;
    } finally {
      await resume(engine, folders);
    }
    const pausedMs =
      containers.length + groups.length === 0 ? 0 : Math.round(performance.now() - began);
    print(`Paused ${containers.length + groups.length} users for ${pausedMs} ms.`);
    if (isAlone) return pausedMs;
  }
  throw failure(
    "a container that writes the volumes kept starting during the copy, or cannot be paused",
  );
}

/** The files of a copy that are links to the originals. Each says whether it is still as it was. */
export function linksIn(scratch: string): (() => boolean)[] {
  const links = unsafeCast<[string, string][]>(
    JSON.parse(readFileSync(join(scratch, LINKS_FILE), "utf8")),
  );
  return links.map(
    ([path, signature]) =>
      () =>
        signatureOf(lstatSync(Buffer.from(path, "latin1"), { bigint: true })) === signature,
  );
}

/** The list is written as soon as the copy is whole. */
export function timeOfCopy(scratch: string): Date {
  return lstatSync(join(scratch, LINKS_FILE)).mtime;
}
