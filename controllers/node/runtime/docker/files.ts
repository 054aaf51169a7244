// Moves files into containers and out of their folders. The engine does the reading and writing, since
// it keeps a link that a task has planted from leading onto the host.

import { posix } from "node:path";
import type Docker from "dockerode";
import { type Bytes, collect } from "../../../../system/bytes.ts";
import { getPath } from "../../../../system/json.ts";
import { mapTar, readTar } from "../../../../system/tar.ts";
import { type Copy, type Launch, StartError } from "../runtime.ts";
import { workingDirOf } from "./container-config.ts";
import type { Containers, DockerOptions } from "./containers.ts";
import { type Engine, EngineRefusal, ignoring } from "./engine.ts";

export interface Owner {
  uid: number;
  gid: number;
}

/** The top bit of a mode, as Go writes one. */
const IS_FOLDER = 2 ** 31;
const MAX_ACCOUNTS_BYTES = 2 ** 20;

/** Its arguments are the owner, the workspace and the working folder. */
const HAND_OVER = 'mkdir -p "$3"; find "$2" -xdev -user 0 -exec chown -h "$1" {} +';

/** Readies the files of a container that has been created, and has yet to start. */
export async function placeFiles(
  { engine }: DockerOptions,
  containers: Containers,
  name: string,
  launch: Launch,
): Promise<void> {
  const { workspace } = launch.ref.task.spec;
  const mount = launch.mounts.find(({ target }) => target === workspace?.path);
  const isMain = launch.ref.role === undefined;
  if (launch.copies.length === 0 && !(isMain && mount)) return;
  const { Config, Image } = (await containers.inspect(name)) ?? {};
  const owner = await ownerOf(engine, name, Config?.User ?? "");
  if (isMain && mount && "source" in mount && owner.uid !== 0) {
    // What an earlier step made as root would be closed to this one. An image with no shell does without.
    const folder = workingDirOf(launch.container, mount.target) ?? mount.target;
    const config: Docker.ContainerCreateOptions = {
      Image,
      User: "0",
      Entrypoint: ["sh", "-c", HAND_OVER, "sh", `${owner.uid}:${owner.gid}`, mount.target, folder],
      HostConfig: {
        NetworkMode: "none",
        Mounts: [{ Type: "bind", Source: mount.source, Target: mount.target }],
      },
    };
    await containers.withTemporary(config, (container) =>
      ignoring(
        [400, 500],
        engine.call(() => container.start().then(() => container.wait())),
      ),
    );
  }
  for (const copy of launch.copies) {
    await copyInto(engine, name, copy, owner, launch).catch((error: unknown) => {
      if (!(error instanceof EngineRefusal)) throw error;
      throw new StartError(
        "attempt",
        "ArtifactUnavailable",
        `files cannot be put at ${copy.target}: ${error.message}`,
      );
    });
  }
}

async function copyInto(
  engine: Engine,
  name: string,
  { source, target }: Copy,
  owner: Owner,
  { ref, container }: Launch,
): Promise<void> {
  // A folder that is there already keeps its owner and mode, unless it is the one made for the source.
  const takesTarget =
    target === ref.task.spec.source?.path &&
    container.securityContext?.readOnlyRootFilesystem !== true;
  let base = takesTarget ? posix.dirname(target) : target;
  while (base !== "/" && !(await isFolder(engine, name, base))) base = posix.dirname(base);
  const below = Buffer.from(posix.relative(base, target)).toString("latin1");
  const parents = below.split("/").slice(0, -1);

  const { packTree } = await import("../archive/pack.ts");
  const signal = new AbortController().signal;
  const archive = mapTar(packTree(source, target, signal), (entry) => {
    const [root = "", ...rest] = entry.path.split("/").filter(Boolean);
    const moved = (path: string): string => posix.join(below, path.slice(root.length + 1));
    const own = {
      ...entry,
      ...owner,
      path: moved(entry.path),
      target: entry.type === "hardlink" ? moved(entry.target) : entry.target,
    };
    if (rest.length > 0) return [own];
    if (below === "") return entry.type === "folder" ? [] : [{ ...own, path: root }];
    const folder = { ...own, type: "folder", size: 0, mode: 0o755 } as const;
    return [
      ...parents.map((_, i) => ({ ...folder, path: parents.slice(0, i + 1).join("/") })),
      own,
    ];
  });
  await collect(engine.send(`/containers/${name}/archive`, { path: base }, archive, signal, "PUT"));
}

export async function isFolder(engine: Engine, name: string, path: string): Promise<boolean> {
  // With the slash, a link to a folder counts too.
  const reply: unknown = await ignoring(
    [400, 404, 500],
    engine.call((docker) => docker.getContainer(name).infoArchive({ path: `${path}/` })),
  );
  const headers: unknown =
    typeof reply === "object" && reply !== null && "headers" in reply ? reply.headers : undefined;
  const encoded = getPath({ ...(typeof headers === "object" && headers) }, [
    "x-docker-container-path-stat",
  ]);
  if (typeof encoded !== "string") return false;
  return (
    Number(getPath(JSON.parse(Buffer.from(encoded, "base64").toString()), ["mode"])) >= IS_FOLDER
  );
}

/** As the engine will read `user`. One that the image does not know fails at the start, which says so. */
export async function ownerOf(engine: Engine, name: string, user: string): Promise<Owner> {
  const [who = "", group = ""] = user.split(":");
  if (who === "" && group === "") return { uid: 0, gid: 0 };
  const lineOf = async (file: string, wanted: string): Promise<string[]> => {
    const archive = engine.stream(
      "GET",
      `/containers/${name}/archive`,
      { path: file },
      new AbortController().signal,
    );
    const lines = ((await ignoring([404], textOfFirstFile(archive))) ?? "")
      .split("\n")
      .map((line) => line.split(":"));
    return lines.find(([own, , id]) => own === wanted || id === wanted) ?? [];
  };
  const isNumber = (text: string): boolean => /^\d+$/.test(text);
  const account = isNumber(who) && isNumber(group) ? [] : await lineOf("/etc/passwd", who);
  let gid = group === "" ? account[3] : group;
  if (!isNumber(gid ?? "0")) gid = (await lineOf("/etc/group", group))[2];
  return { uid: Number(isNumber(who) ? who : account[2]) || 0, gid: Number(gid) || 0 };
}

async function textOfFirstFile(archive: Bytes): Promise<string> {
  for await (const { entry, content } of readTar(archive)) {
    return entry.size > MAX_ACCOUNTS_BYTES ? "" : (await collect(content)).toString();
  }
  return "";
}

/** Unpacks what a container that is never started has at `path` into a folder of the host. */
export async function copyOut(
  { engine }: DockerOptions,
  containers: Containers,
  config: Docker.ContainerCreateOptions,
  { source, target }: Copy,
  signal: AbortSignal,
): Promise<void> {
  const { unpackOver } = await import("../archive/unpack.ts");
  await containers.withTemporary(config, ({ id }) => {
    const archive = engine.stream("GET", `/containers/${id}/archive`, { path: source }, signal);
    return ignoring([404], unpackOver(archive, target));
  });
}
