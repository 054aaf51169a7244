import { existsSync } from "node:fs";
import { resolve, join } from "node:path";
import { applyAll } from "../../api/apply/apply.ts";
import { builtAs, unlessEmpty } from "../../api/formats/manifest.ts";
import { imageNameFor, Images, MAX_REPOSITORY_LENGTH } from "../../api/objects/image.ts";
import { clusterReference, DEFAULT_DOCKERFILE } from "../../api/objects/task/images.ts";
import type { Command } from "commander";
import { Annotation, Label } from "../../api/objects/well-known.ts";
import { dnsLabel } from "../../api/schema/scalars.ts";
import { checkFor } from "../apply/load.ts";
import { storeLogins } from "../apply/logins.ts";
import { Uploads } from "../apply/uploads.ts";
import { badUsage, interruption } from "../exit.ts";
import { duration, type ClusterFlags, pair, withNamespace } from "../flags.ts";
import { awaitImages } from "../follow/builds.ts";
import { print } from "../output/terminal.ts";
import { openSession } from "../session.ts";
import { withDeadline } from "../watching.ts";

interface Flags extends ClusterFlags {
  name: string;
  file?: string;
  buildArg?: Record<string, string>;
  target?: string;
  secret?: Record<string, string>;
  timeout?: number;
}

export function define(command: Command): void {
  withNamespace(command)
    .argument("<dir>", "the build's context")
    .requiredOption("--name <name>", "what to call the image")
    .option("-f, --file <path>", "the Dockerfile; by default the one in the context")
    .option("--build-arg <k=v>", "a build argument; may be repeated", pair)
    .option("--target <stage>", "the stage to build")
    .option(
      "--secret <id=secret/key>",
      "a key of a Secret, for RUN --mount=type=secret; may be repeated",
      pair,
    )
    .option("--timeout <duration>", "give up waiting after this long", duration)
    .addHelpText(
      "after",
      "\nIt prints a reference that any task of the namespace can use as its image.",
    )
    .action(build);
}

async function build(dir: string, flags: Flags): Promise<void> {
  const rule = dnsLabel(MAX_REPOSITORY_LENGTH);
  if (!rule.allows(flags.name)) throw badUsage(`--name must be ${rule.wants}`);
  const secrets = Object.entries(flags.secret ?? {}).map(([id, source]) => {
    const [secretName = "", key = id] = source.split("/");
    return { id, secretName, key };
  });
  const uploads = new Uploads();
  const dockerfile = flags.file && resolve(flags.file);
  const packed = uploads.context({ folder: resolve(dir), dockerfile });
  if (packed === undefined) {
    throw badUsage(
      `there is no ${existsSync(dir) ? (flags.file ?? join(dir, DEFAULT_DOCKERFILE)) : `folder ${dir}`}`,
    );
  }

  const spec = {
    ...packed,
    args: flags.buildArg,
    target: flags.target,
    secrets: unlessEmpty(secrets),
  };
  const name = imageNameFor(flags.name, spec);
  // With a project's label, its build gets the caller's logins as a Compose file's does.
  const metadata = {
    name,
    labels: { [Label.project]: flags.name },
    annotations: { [Annotation.keep]: new Date().toISOString() },
  };
  const session = await openSession(flags);
  const { client } = session;
  const manifests = await checkFor(
    session,
    [builtAs(Images, { metadata, spec }, () => ({ file: dir }))],
    flags,
  );
  await storeLogins(client, manifests, uploads);
  await withDeadline(flags.timeout, interruption(), (signal) =>
    applyAll(client, manifests, {
      builder: {
        upload: (images) => uploads.send(client, images, signal),
        awaitBuilt: (images) => awaitImages(client, images, { stored: true, local: false }, signal),
      },
    }),
  );
  print(clusterReference(name));
}
