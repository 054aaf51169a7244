import type { Command } from "commander";
import { type FileFlags, withFiles } from "../apply/file-flags.ts";
import { temporaryFoldersOfStep } from "../apply/files.ts";
import { loadAndValidate } from "../apply/load.ts";
import { storeLogins } from "../apply/logins.ts";
import { deployManifests } from "../deploy.ts";
import { type ReleaseFlags, withReleaseFlags } from "../release.ts";

type Flags = ReleaseFlags & Partial<FileFlags>;

export function define(command: Command): void {
  withFiles(withReleaseFlags(command), "optional")
    .addHelpText(
      "after",
      "\nWithout -f, it deploys the current folder. It exits with 0 only if the Release goes live.",
    )
    .action(deploy);
}

async function deploy(flags: Flags): Promise<void> {
  const { filename = ["."] } = flags;
  const { session, manifests, uploads } = await loadAndValidate(
    { ...flags, filename },
    { isRelease: true, temporaryFolders: temporaryFoldersOfStep() },
  );
  await deployManifests(session, manifests, uploads, {
    ...flags,
    filename,
    storeLogins: () => storeLogins(session.client, manifests, uploads),
  });
}
