// `orchctl cp`, by the engine, so that it needs no program in the image and no link leads onto the host.

import { posix } from "node:path";
import { ApiError } from "../../../../api/wire/status.ts";
import { type Bytes, collect } from "../../../../system/bytes.ts";
import { readTar, withRoot } from "../../../../system/tar.ts";
import type { Files } from "../runtime.ts";
import type { Containers, DockerOptions } from "./containers.ts";
import { type Engine, EngineRefusal } from "./engine.ts";
import { isFolder, type Owner, ownerOf } from "./files.ts";

/** What is copied in belongs to the container's user. */
export function filesOfContainer(
  engine: Engine,
  containers: Containers,
  name: string,
  resolve: (path: string) => Promise<string>,
): Files {
  const owner = async (): Promise<Owner> =>
    ownerOf(engine, name, (await containers.inspect(name))?.Config.User ?? "");
  return {
    async *read(path, signal) {
      yield* read(engine, name, await resolve(path), path, signal);
    },
    write: async (path, upload, signal) =>
      write(engine, name, { path: await resolve(path), shown: path, owner }, upload, signal),
  };
}

const MOUNTED_AT = "/volume";

/** What is copied in belongs to the owner of the folder that it goes into. */
export function filesOfFolder(
  { engine, images }: DockerOptions,
  containers: Containers,
  folder: string,
): Files {
  const inside = (path: string): string => posix.join(MOUNTED_AT, posix.resolve("/", path));
  const create = async (): Promise<string> =>
    (
      await containers.createTemporary({
        Image: await images.ensurePause(),
        HostConfig: {
          ReadonlyRootfs: true,
          Mounts: [{ Type: "bind", Source: folder, Target: MOUNTED_AT }],
        },
      })
    ).id;
  return {
    async *read(path, signal) {
      const name = await create();
      try {
        yield* read(engine, name, inside(path), path, signal);
      } finally {
        await containers.remove(name);
      }
    },
    async write(path, upload, signal) {
      const name = await create();
      const owner = async (parent: string): Promise<Owner> => {
        for await (const { entry } of readTar(read(engine, name, `${parent}/.`, path, signal))) {
          return { uid: entry.uid, gid: entry.gid };
        }
        return { uid: 0, gid: 0 };
      };
      await write(engine, name, { path: inside(path), shown: path, owner }, upload, signal).finally(
        () => containers.remove(name),
      );
    },
  };
}

async function* read(
  engine: Engine,
  name: string,
  path: string,
  shown: string,
  signal: AbortSignal,
): Bytes {
  try {
    yield* engine.stream("GET", `/containers/${name}/archive`, { path }, signal);
  } catch (error) {
    throw refusalOf(error, `there is nothing at ${shown}`);
  }
}

async function write(
  engine: Engine,
  name: string,
  { path, shown, owner }: { path: string; shown: string; owner(parent: string): Promise<Owner> },
  upload: Parameters<Files["write"]>[1],
  signal: AbortSignal,
): Promise<void> {
  const isInto = await isFolder(engine, name, path);
  if (!isInto && shown.endsWith("/")) throw new ApiError("NotFound", `there is no folder ${shown}`);
  const parent = isInto ? path : posix.dirname(path);
  if (!isInto && !(await isFolder(engine, name, parent))) {
    throw new ApiError("NotFound", `there is no folder ${posix.dirname(shown)}`);
  }
  const archive = withRoot(
    upload.archive,
    isInto ? upload.name : posix.basename(path),
    await owner(parent),
  );
  const query = { path: parent, noOverwriteDirNonDir: true };
  await collect(engine.send(`/containers/${name}/archive`, query, archive, signal, "PUT")).catch(
    (error: unknown) => {
      throw refusalOf(error, `there is no folder for ${shown}`);
    },
  );
}

function refusalOf(error: unknown, ifMissing: string): unknown {
  if (!(error instanceof EngineRefusal)) return error;
  return error.status === 404
    ? new ApiError("NotFound", ifMissing)
    : new ApiError("BadRequest", error.message);
}
