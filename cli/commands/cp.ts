import { posix, resolve } from "node:path";
import type { Command } from "commander";
import { isKind } from "../../api/objects/definition.ts";
import { Tasks } from "../../api/objects/task.ts";
import { Volumes } from "../../api/objects/volume.ts";
import { pathOf } from "../../api/wire/messages.ts";
import { hostFiles } from "../../controllers/node/runtime/archive/host-files.ts";
import type { Files } from "../../controllers/node/runtime/runtime.ts";
import { badUsage, interruption } from "../exit.ts";
import { type ClusterFlags, withNamespace } from "../flags.ts";
import { findOne } from "../kinds.ts";
import { openSession, type Session } from "../session.ts";
import { runningTaskOf } from "../tasks-of.ts";

type Flags = ClusterFlags & { container?: string };

export function define(command: Command): void {
  withNamespace(command)
    .argument("<source>", "a path here, TASK:PATH, deployment/NAME:PATH or volume/NAME:PATH")
    .argument("<target>", "the same; one of the two is a path here")
    .option("-c, --container <name>", "a task's sidecar")
    .addHelpText(
      "after",
      "\nIf the target is a folder, the source goes into it. FOLDER/. stands for what is in FOLDER.",
    )
    .action(cp);
}

async function cp(source: string, target: string, flags: Flags): Promise<void> {
  const [from, to] = [split(source), split(target)];
  if ((from.object === undefined) === (to.object === undefined)) {
    throw badUsage(
      "exactly one of the two must be in the cluster, as in web:/etc/hosts or volume/data:/",
    );
  }
  const remote = await filesOf(await openSession(flags), from.object ?? to.object ?? "", flags);
  const local = hostFiles(async (path) => resolve(path));
  const [reader, writer] = from.object === undefined ? [local, remote] : [remote, local];
  const signal = interruption();
  const last = posix.basename(from.path);
  const name = last === "" || last === ".." ? "." : last;
  await writer.write(to.path, { name, archive: reader.read(from.path, signal) }, signal);
}

/** A path here that has a colon in it is written with ./ in front. */
function split(argument: string): { object?: string; path: string } {
  const [, object, path] =
    /^([a-z0-9][-a-z0-9.]*(?:\/[a-z0-9][-a-z0-9.]*)?):(.*)$/s.exec(argument) ?? [];
  return object === undefined ? { path: argument } : { object, path: path || "." };
}

async function filesOf(session: Session, target: string, { container }: Flags): Promise<Files> {
  const { client } = session;
  const { object } = await findOne(session, [target], Tasks);
  const isVolume = isKind(Volumes, { ...object });
  if (isVolume && container !== undefined) throw badUsage("-c goes with a task");
  const route = isVolume
    ? pathOf(Volumes, object.metadata, "files")
    : pathOf(Tasks, (await runningTaskOf(client, object)).metadata, "files");
  return {
    async *read(path, signal) {
      yield* await client.transport.bytes({
        method: "GET",
        path: route,
        query: { path, container },
        signal,
      });
    },
    async write(path, { name, archive }, signal) {
      await client.request({
        method: "PUT",
        path: route,
        query: { path, name, container },
        upload: () => archive,
        signal,
      });
    },
  };
}
