import { existsSync } from "node:fs";
import { resolve, join } from "node:path";
import { unlessEmpty } from "../../api/formats/manifest.ts";
import { MAX_REPOSITORY_LENGTH } from "../../api/objects/image.ts";
import { DEFAULT_DOCKERFILE } from "../../api/objects/task/images.ts";
import type { Command } from "commander";
import { Annotation } from "../../api/objects/well-known.ts";
import { dnsLabel } from "../../api/schema/scalars.ts";
import { buildAndStore, imageManifest } from "../apply/image.ts";
import { storeLogins } from "../apply/logins.ts";
import { Uploads } from "../apply/uploads.ts";
import { badUsage, interruption } from "../exit.ts";
import { duration, type ClusterFlags, pair, withNamespace } from "../flags.ts";
import { print } from "../output/terminal.ts";
import { openSession } from "../session.ts";
import { withDeadline } from "../watching.ts";

interface Flags extends ClusterFlags {
  name: string;
  dockerfile?: string;
  buildArg?: Record<string, string>;
  target?: string;
  secret?: Record<string, string>;
  timeout?: number;
}

export function define(command: Command): void {
  withNamespace(command)
    .argument("<dir>", "the build's context")
    .requiredOption("--name <name>", "what to call the image")
    .option("-f, --dockerfile <path>", "the Dockerfile; by default the one in the context")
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
  const dockerfile = flags.dockerfile && resolve(flags.dockerfile);
  const packed = uploads.context({ folder: resolve(dir), dockerfile });
  if (packed === undefined) {
    throw badUsage(
      `there is no ${existsSync(dir) ? (flags.dockerfile ?? join(dir, DEFAULT_DOCKERFILE)) : `folder ${dir}`}`,
    );
  }

  const spec = {
    ...packed,
    args: flags.buildArg,
    target: flags.target,
    secrets: unlessEmpty(secrets),
  };
  const session = await openSession(flags);
  const annotations = { [Annotation.keptAt]: new Date().toISOString() };
  const manifests = await imageManifest(session, flags.name, spec, { file: dir, annotations });
  await storeLogins(session.client, manifests, uploads);
  print(
    await withDeadline(flags.timeout, interruption(), (signal) =>
      buildAndStore(session.client, manifests, uploads, signal),
    ),
  );
}
