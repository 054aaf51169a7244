import { existsSync, mkdirSync, renameSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { isOver, Releases } from "../../api/objects/release.ts";
import { stopPatch } from "../../api/objects/task.ts";
import type { Job } from "../../api/objects/task/job.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { messageOf } from "../../system/errors.ts";
import { abortable, aborted, withBackground } from "../../system/lifetime.ts";
import { loadManifests } from "../apply/files.ts";
import { checkFor } from "../apply/load.ts";
import { deployManifests } from "../deploy.ts";
import { failure, interruption } from "../exit.ts";
import { followRelease } from "../follow/release.ts";
import { warnOfUnkeptData } from "../release.ts";
import { sessionOf, shareLogins } from "./cluster.ts";
import { checkConfined, ConfinedUploads } from "./confined.ts";
import type { JobContext } from "./context.ts";

type Deploy = NonNullable<Job["deploy"]>;

export async function deployStep(context: JobContext, deploy: Deploy): Promise<void> {
  try {
    await deployAndFollow(context, deploy);
  } catch (error) {
    // A Release that fails has explained itself.
    if (messageOf(error) === "") throw error;
    const message = messageOf(error).replaceAll(
      /([Pp])ass --accept-loss=([\w-]+)/g,
      "$1ut $2 in the step's acceptLoss",
    );
    context.explainFailure(message);
    throw failure(message);
  }
}

async function deployAndFollow(context: JobContext, deploy: Deploy): Promise<void> {
  const { files: filename = ["."], project, profiles: profile, acceptLoss: acceptLosses } = deploy;
  const [, run = "", pipeline = ""] = /^((.*)-\d+)\./.exec(context.task.name) ?? [];
  const root = nameWorkingFolder(context, pipeline);
  const environment = { ...context.variables, ...context.secrets, ORCH_API_TOKEN: undefined };
  if (deploy.envFrom !== undefined) standInForDotEnv(filename, context.secrets);

  const uploads = new ConfinedUploads();
  const flags = {
    filename,
    project,
    profile,
    acceptLosses,
    namespace: context.task.namespace,
    rollback: true,
    detach: true,
  };
  const session = sessionOf(context);
  const purpose = {
    packer: uploads,
    isRelease: true,
    temporaryFolders: [root],
    home: root,
    environment,
    checkPath: checkConfined,
  };
  const manifests = await checkFor(session, await loadManifests(flags, purpose), flags);
  const release = await deployManifests(session, manifests, uploads, {
    ...flags,
    origin: { run, commit: context.variables["ORCH_COMMIT"] || undefined },
    storeLogins: (name) => shareLogins(session, context, name),
  });
  if (release === undefined) return;
  context.output("release", release.metadata.name);
  if (isOver(release)) return;

  const { client } = session;
  const stopped = interruption();
  const undoIfStopped = async (signal: AbortSignal): Promise<void> => {
    await aborted(AbortSignal.any([stopped, signal]));
    if (stopped.aborted) {
      await ignoreErrors(
        ["NotFound"],
        client.patch(Releases, release.metadata, stopPatch(release)),
      );
    }
    await aborted(signal);
  };
  await withBackground([undoIfStopped], abortable().signal, (signal) =>
    followRelease(client, release, signal, (message) => context.explainFailure(message)),
  );
  await warnOfUnkeptData(client, release);
}

/** A project that has no name of its own is named after its folder. */
function nameWorkingFolder({ folder }: JobContext, name: string): string {
  const named = join(folder, "project", name);
  mkdirSync(dirname(named));
  renameSync(process.cwd(), named);
  process.chdir(named);
  return process.cwd();
}

/** A project's `.env` is seldom in its repository, and its services may name it as an `env_file`. */
function standInForDotEnv([first = "."]: readonly string[], values: Record<string, string>): void {
  const path = join(/\.(ya?ml|json)$/i.test(first) ? dirname(first) : first, ".env");
  checkConfined(dirname(path));
  if (existsSync(path) || !existsSync(dirname(path))) return;
  const lines = Object.entries(values).map(
    ([name, value]) =>
      `${name}="${value
        .replaceAll(/[\\"$]/g, "\\$&")
        .replaceAll("\n", "\\n")
        .replaceAll("\r", "\\r")}"\n`,
  );
  // The flag refuses a link that leads nowhere yet.
  writeFileSync(path, lines.join(""), { flag: "wx", mode: 0o600 });
}
