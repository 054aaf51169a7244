import { existsSync } from "node:fs";
import {
  chmod,
  chown,
  mkdir,
  open,
  readdir,
  realpath,
  rename,
  stat,
  writeFile,
} from "node:fs/promises";
import { dirname, join } from "node:path";
import type { Container } from "../../../../api/objects/task/container.ts";
import { clusterImageOf } from "../../../../api/objects/task/images.ts";
import { kindOfSource } from "../../../../api/objects/task/references.ts";
import {
  DEFAULT_FILE_MODE,
  SHIPPED_ROOT,
  type TaskVolume,
} from "../../../../api/objects/task/volumes.ts";
import { Label } from "../../../../api/objects/well-known.ts";
import { isOneShot } from "../../../../api/objects/workloads.ts";
import { bytes } from "../../../../api/schema/units.ts";
import { sha256 } from "../../../../system/digest.ts";
import { codeOf, messageOf, unlessMissing } from "../../../../system/errors.ts";
import { getOwn } from "../../../../system/json.ts";
import { KeyedMutex } from "../../../../system/keyed-mutex.ts";
import { type Mount, StartError } from "../../runtime/runtime.ts";
import type { Assignment } from "../../state/assignment.ts";
import { imageVolumesOf } from "../../state/image-volumes.ts";
import { type AgentContext, containerRefOf, runtimeFor } from "../context.ts";
import { withLocalImage } from "./images.ts";
import { configError } from "./inputs.ts";

/** Two tasks may make their first use of a Volume together. */
const firstUses = new KeyedMutex();

/** Any user in a container can write it. Other users of the host cannot get past the agent's folder. */
export async function makeOpenFolder(path: string): Promise<string> {
  if ((await mkdir(path, { recursive: true })) !== undefined) await chmod(path, 0o777);
  return path;
}

export function volumeFolder(
  { folders }: AgentContext,
  assignment: Assignment | undefined,
  name: string,
): string {
  return folders.volume(getOwn(assignment?.inputs?.volumes, name)?.uid ?? "unknown");
}

/** Gets each of a container's volumes ready on the host. */
export async function mountsOf(
  agent: AgentContext,
  assignment: Assignment,
  container: Container,
  signal: AbortSignal,
): Promise<Mount[]> {
  const mounts: Mount[] = [];
  for (const { name, mountPath: target, subPath, readOnly = false } of container.volumeMounts ??
    []) {
    const volume = assignment.task.spec.volumes?.find((each) => each.name === name) ?? { name };
    if (volume.emptyDir?.medium === "Memory" && isMountedOnce(assignment, name)) {
      mounts.push({ target, readOnly, tmpfsBytes: bytes(volume.emptyDir.sizeLimit) || undefined });
      continue;
    }
    const fill = (folder: string): Promise<void> =>
      runtimeFor(agent, assignment).copyFromImage(container, target, folder, signal);
    const root = await rootOf(agent, assignment, volume, subPath === undefined ? fill : undefined);
    const generated = (volume.secret ?? volume.configMap ?? volume.files) !== undefined;
    mounts.push({
      source: subPath === undefined ? root : await inside(root, subPath, generated),
      hostPath: volume.hostPath,
      target,
      readOnly: readOnly || generated,
    });
  }
  return mounts;
}

/**
 * What an image declares with VOLUME inside a Volume is kept there. Any other such path of a Compose
 * service lasts through its restarts, as in Compose. Only root can copy the image's files with their owners.
 */
export async function imageMountsOf(
  agent: AgentContext,
  assignment: Assignment,
  container: Container,
  signal: AbortSignal,
): Promise<Mount[]> {
  const { key, task } = assignment;
  const outlastsAttempts =
    task.metadata.labels?.[Label.service] !== undefined &&
    !isOneShot(task) &&
    process.getuid?.() === 0;
  const mounts: Mount[] = [];
  for (const { path: target, within } of imageVolumesOf(assignment, container)) {
    const fill = (folder: string): Promise<void> =>
      runtimeFor(agent, assignment).copyFromImage(
        withLocalImage(assignment, container),
        target,
        folder,
        signal,
      );
    if (within !== undefined) {
      const volume = task.spec.volumes?.find(({ name }) => name === within.name) ?? within;
      const source = await inside(
        await rootOf(agent, assignment, volume, undefined),
        within.subPath,
        false,
      );
      // The empty folder may be only what Docker once mounted over.
      await firstUses.run(source, async () => {
        if (await isEmpty(source)) await fill(source);
      });
      mounts.push({ source, target, readOnly: false });
    } else if (outlastsAttempts) {
      const name = sha256(`${container.image} ${target}`).slice(0, 16);
      // A built image is replaced at every deploy, and its copies would pile up.
      const folder =
        clusterImageOf(container.image) === undefined
          ? agent.folders.imageDataOf(task.metadata.uid, name)
          : agent.folders.imageVolume(key, name);
      mounts.push({ source: await filledOnce(agent, folder, fill), target, readOnly: false });
    }
  }
  return mounts;
}

/** One that the agent may not read has been taken over by a container's user. */
async function isEmpty(folder: string): Promise<boolean> {
  try {
    return (await readdir(folder)).length === 0;
  } catch (error) {
    if (codeOf(error) !== "EACCES") throw error;
    return false;
  }
}

/** A tmpfs belongs to one container, so a folder that several share has to be on disk. */
function isMountedOnce({ task: { spec } }: Assignment, name: string): boolean {
  const mounts = [spec, ...(spec.initContainers ?? []), ...(spec.sidecars ?? [])].flatMap(
    ({ volumeMounts = [] }) => volumeMounts,
  );
  return mounts.filter((mount) => mount.name === name).length === 1;
}

async function rootOf(
  agent: AgentContext,
  assignment: Assignment,
  volume: TaskVolume,
  fill: ((folder: string) => Promise<void>) | undefined,
): Promise<string> {
  if (volume.hostPath !== undefined) return hostPathOf(volume.hostPath);
  if (volume.emptyDir !== undefined) {
    return makeOpenFolder(agent.folders.emptyDir(assignment.key, volume.name));
  }
  if (volume.files !== undefined) {
    return join(agent.folders.shipped(assignment.key, volume.name), SHIPPED_ROOT);
  }
  if (volume.volume === undefined) return writeFiles(agent, assignment, volume);

  const folder = volumeFolder(agent, assignment, volume.volume.name);
  if (
    fill === undefined ||
    !getOwn(assignment.inputs?.volumes, volume.volume.name)?.copyFromImage
  ) {
    return makeOpenFolder(folder);
  }
  return filledOnce(agent, folder, fill);
}

function filledOnce(
  agent: AgentContext,
  folder: string,
  fill: (folder: string) => Promise<void>,
): Promise<string> {
  return firstUses.run(folder, async () => {
    if (existsSync(folder)) return folder;
    await agent.erase(`${folder}.new`);
    await fill(await makeOpenFolder(`${folder}.new`));
    await rename(`${folder}.new`, folder);
    return folder;
  });
}

async function hostPathOf({
  path,
  type = "",
}: NonNullable<TaskVolume["hostPath"]>): Promise<string> {
  try {
    if (!existsSync(path) && (type === "" || type === "DirectoryOrCreate")) {
      await mkdir(path, { recursive: true });
    }
    if (!existsSync(path) && type === "FileOrCreate") await (await open(path, "a")).close();
    const stats = await stat(path);
    const is = {
      Directory: stats.isDirectory(),
      File: stats.isFile(),
      Socket: stats.isSocket(),
      CharDevice: stats.isCharacterDevice(),
      BlockDevice: stats.isBlockDevice(),
    };
    if (getOwn(is, type.replace("OrCreate", "")) === false) {
      throw new Error(`it is not a ${type.replace("OrCreate", "")}`);
    }
    return path;
  } catch (error) {
    throw new StartError(
      "wait",
      "HostPathUnusable",
      `hostPath ${path} cannot be used: ${messageOf(error)}`,
    );
  }
}

async function writeFiles(
  { folders }: AgentContext,
  assignment: Assignment,
  { name, secret, configMap }: TaskVolume,
): Promise<string> {
  const { items, defaultMode = DEFAULT_FILE_MODE, optional, uid, gid } = secret ?? configMap ?? {};
  const source = secret === undefined ? "config" : "secrets";
  const objectName = secret?.secretName ?? configMap?.name ?? "";
  const data = getOwn(assignment.inputs?.data, `${source}/${objectName}`) ?? {};
  const folder = join(folders.attempt(containerRefOf(assignment)), "files", name);
  await mkdir(folder, { recursive: true });
  for (const { key, path, mode = defaultMode } of items ??
    Object.keys(data).map((each) => ({ key: each, path: each, mode: undefined }))) {
    const value = getOwn(data, key);
    if (value === undefined && !optional) {
      throw configError(
        { kind: kindOfSource(source), name: objectName, problem: "KeyNotFound", key },
        `volume ${name}`,
      );
    }
    const file = join(folder, path);
    // Another of the attempt's containers may have it open already.
    if (value === undefined || existsSync(file)) continue;
    await putFile(file, Buffer.from(value, "base64"), { mode, uid, gid });
  }
  return folder;
}

async function putFile(
  file: string,
  content: Buffer,
  { mode, uid = -1, gid = -1 }: { mode: number; uid?: number; gid?: number },
): Promise<void> {
  await mkdir(dirname(file), { recursive: true });
  await writeFile(`${file}.new`, content);
  if (process.getuid?.() === 0) await chown(`${file}.new`, uid, gid);
  await chmod(`${file}.new`, mode);
  await rename(`${file}.new`, file);
}

/** A task can put links in a volume, and must not be able to have one followed onto the host. */
async function inside(root: string, subPath: string, mustExist: boolean): Promise<string> {
  const base = await realpath(root);
  let path = base;
  for (const segment of subPath.split("/").filter(Boolean)) {
    const next = await unlessMissing(realpath(join(path, segment)));
    if (next === undefined && mustExist) {
      throw new StartError("wait", "ConfigMissing", `the volume has no file ${subPath}`);
    }
    path = next ?? (await makeOpenFolder(join(path, segment)));
    if (path !== base && !path.startsWith(`${base}/`)) {
      throw new StartError("task", "UnsafeSubPath", `subPath ${subPath} leads outside its volume`);
    }
  }
  return path;
}
