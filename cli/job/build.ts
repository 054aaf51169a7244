import { join, resolve } from "node:path";
import type { Client } from "../../api/client/client.ts";
import { unlessEmpty } from "../../api/formats/manifest.ts";
import { slug } from "../../api/formats/names.ts";
import { MAX_REPOSITORY_LENGTH } from "../../api/objects/image.ts";
import { ownedBy } from "../../api/objects/meta.ts";
import { hasHostAccess, Namespaces } from "../../api/objects/namespace.ts";
import { hasFinished, Tasks } from "../../api/objects/task.ts";
import { DEFAULT_DOCKERFILE } from "../../api/objects/task/images.ts";
import type { Job } from "../../api/objects/task/job.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { randomHex } from "../../system/digest.ts";
import { buildAndStore, imageManifest } from "../apply/image.ts";
import { failure, interruption } from "../exit.ts";
import { print } from "../output/terminal.ts";
import { awaitObject } from "../watching.ts";
import { sessionOf, shareLogins } from "./cluster.ts";
import { ConfinedUploads } from "./confined.ts";
import type { JobContext } from "./context.ts";

export async function buildStep(
  context: JobContext,
  build: NonNullable<Job["build"]>,
): Promise<void> {
  const { context: folder = ".", dockerfile, args, target, push = [] } = build;
  const uploads = new ConfinedUploads();
  const packed = uploads.context({ folder: resolve(folder), dockerfile });
  if (packed === undefined) {
    throw failure(`there is no ${join(folder, dockerfile ?? DEFAULT_DOCKERFILE)}`);
  }
  const secrets = unlessEmpty(
    (build.secrets ?? []).map(({ id, secretName, key = id }) => ({ id, secretName, key })),
  );
  // After the step and not the Run, so that the same files are built once.
  const name = slug(context.task.name.replace(/-\d+\./, "-"), MAX_REPOSITORY_LENGTH);

  const session = sessionOf(context);
  const signal = interruption();
  await shareLogins(session, context, name);
  const manifest = await imageManifest(
    session,
    name,
    { ...packed, args, target, secrets },
    { file: folder },
  );
  const image = await buildAndStore(session.client, manifest, uploads, signal);
  print(`Built ${image}`);
  context.output("image", image);
  for (const to of push) {
    await pushImage(
      session.client,
      context,
      image,
      /:[^/]*$/.test(to) ? to : `${to}:latest`,
      signal,
    );
    print(`Pushed ${to}`);
  }
}

/** As a task of its own, since it needs an engine. */
async function pushImage(
  client: Client,
  { task, pullSecrets }: JobContext,
  image: string,
  to: string,
  signal: AbortSignal,
): Promise<void> {
  const { namespace } = task;
  const [owner, home] = await Promise.all([
    client.get(Tasks, task),
    client.get(Namespaces, { name: namespace }),
  ]);
  const { metadata } = await client.create(Tasks, {
    metadata: {
      namespace,
      name: `${task.name}.push-${randomHex(4)}`,
      ownerReferences: [ownedBy(owner)],
    },
    spec: {
      imageJob: { tag: image, push: { image, to, hostAccess: hasHostAccess(home) } },
      imagePullSecrets: unlessEmpty(pullSecrets),
      onNodeLoss: "Replace",
    },
  });
  try {
    const { status } = await awaitObject(
      client,
      Tasks,
      metadata,
      (now) => {
        if (now === undefined) throw failure(`task/${metadata.name} was deleted`);
        return hasFinished(now) ? now : undefined;
      },
      signal,
    );
    if (status.phase !== "Completed") throw failure(status.message);
  } finally {
    await ignoreErrors(["NotFound"], client.delete(Tasks, metadata));
  }
}
