import { readFile } from "node:fs/promises";
import { posix } from "node:path";
import {
  baseImagesOf,
  parseDockerfile,
  reachProblems,
} from "../../../../api/objects/dockerfile.ts";
import { DEFAULT_DOCKERFILE, type ImageJob } from "../../../../api/objects/task/images.ts";
import { collect, lines } from "../../../../system/bytes.ts";
import { itemsAt, parseJson } from "../../../../system/json.ts";
import { scoped } from "../../../../system/lifetime.ts";
import { readTar, shownName, withTime } from "../../../../system/tar.ts";
import { RuntimeDown } from "../actions.ts";
import { ignoring } from "../docker/engine.ts";
import type { RegistryLogin } from "../runtime.ts";
import type { Job } from "./job.ts";
import { BuildProgress } from "./progress.ts";
import { openSession } from "./session.ts";

type Build = NonNullable<ImageJob["build"]>;

/** BuildKit came with Docker 18.09. */
const BUILDKIT_API_MINOR = 39;
const MAX_DOCKERFILE_BYTES = 2 ** 20;

export async function buildImage(job: Job, build: Build): Promise<void> {
  const { engine, images, launch, tag, content, print, signal } = job;
  const { task } = launch.ref;
  const { dockerfile = DEFAULT_DOCKERFILE, target, args } = build;
  const logins = await job.logins(task, signal);
  if (build.hostAccess !== true) await checkReach(job, build, logins);

  const secrets = new Map<string, Buffer>();
  for (const mount of launch.mounts) {
    const id = build.secrets?.find((each) => mount.target === `/run/secrets/${each}`);
    if (id !== undefined && "source" in mount) secrets.set(id, await readFile(mount.source));
  }

  await scoped(signal, async (scope) => {
    const { apiMinor } = await engine.facts();
    const session =
      apiMinor >= BUILDKIT_API_MINOR
        ? await ignoring([400, 404, 501], openSession(engine, { secrets, logins }, scope.signal))
        : undefined;
    if (session === undefined && secrets.size > 0) {
      throw new Error("a build's secrets need BuildKit, which this node's engine lacks");
    }
    const options = {
      t: tag,
      dockerfile,
      ...(target && { target }),
      forcerm: true,
      // BuildKit's cache mounts are otherwise shared by all who use the engine.
      buildargs: session
        ? { ...args, BUILDKIT_CACHE_MOUNT_NS: task.metadata.namespace }
        : { ...args },
      ...(session && { version: "2", session }),
    };
    // It is uploaded without times, and web servers tell versions of a file apart by those.
    const context = withTime(
      content.read(build.context),
      Date.parse(task.metadata.creationTimestamp) / 1000,
    );
    const registryconfig = Object.fromEntries(logins.map((login) => [login.serveraddress, login]));
    const progress = new BuildProgress(print);
    for await (const line of lines(
      engine.send("/build", { ...options, registryconfig }, context, scope.signal),
    )) {
      progress.read(parseJson(line));
    }
  });
  if ((await images.inspect(tag)) === undefined) {
    throw new RuntimeDown("the engine broke the build off");
  }
  images.noteUse(tag, true);
}

/** The engine fetches an ADD's URL itself, from the host's network, where a container could not go. */
async function checkReach(job: Job, build: Build, logins: readonly RegistryLogin[]): Promise<void> {
  const instructions = parseDockerfile(await dockerfileOf(job, build));
  const problems = reachProblems(instructions, build.args ?? {});
  for (const image of problems.length > 0 ? [] : baseImagesOf(instructions, build.args ?? {})) {
    await job.images.ensure(
      { container: { image }, logins },
      ({ message }) => job.print(`${message}\n`),
      job.signal,
    );
    const triggers = itemsAt(await job.images.inspect(image), "Config", "OnBuild").map(String);
    problems.push(
      ...reachProblems(parseDockerfile(triggers.join("\n")), {}).map(
        (problem) => `in ${image}, ONBUILD ${problem}`,
      ),
    );
  }
  if (problems[0] !== undefined) {
    throw new Error(`${problems[0]}, which needs a namespace with host access`);
  }
}

/** The engine takes the last entry of that name, and would follow a link. */
async function dockerfileOf(
  { content }: Job,
  { context, dockerfile = DEFAULT_DOCKERFILE }: Build,
): Promise<string> {
  const wanted = posix.join("/", Buffer.from(dockerfile).toString("latin1"));
  const links = new Set<string>();
  let text: string | undefined;
  for await (const { entry, content: data } of readTar(content.read(context))) {
    const path = posix.resolve("/", entry.path);
    // What is written through a link lands elsewhere, perhaps on the Dockerfile.
    for (let parent = posix.dirname(path); parent !== "/"; parent = posix.dirname(parent)) {
      if (links.has(parent)) {
        throw new Error(`${shownName(entry.path)} in its context is inside a link`);
      }
    }
    if (entry.type === "symlink" || entry.type === "hardlink") links.add(path);
    if (path !== wanted) continue;
    const isPlain = entry.type === "file" && entry.size <= MAX_DOCKERFILE_BYTES;
    text = isPlain ? (await collect(data)).toString() : undefined;
  }
  if (text === undefined) {
    throw new Error(`its context has no ${dockerfile} that is a file of at most 1 MiB`);
  }
  return text;
}
