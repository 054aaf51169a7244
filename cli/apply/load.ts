// The command line's side of an apply: finding and reading the files, and waiting for the outcome.

import { builtIn } from "../../api/objects/built-ins.ts";
import { DEFAULT_NAMESPACE } from "../../api/objects/well-known.ts";
import type { ClusterFlags } from "../flags.ts";
import type { Manifest } from "../../api/formats/manifest.ts";
import { openSession, type Session } from "../session.ts";
import { checkManifests, type ValidatedManifest } from "../../api/apply/check.ts";
import type { FileFlags } from "./file-flags.ts";
import { loadManifests, type Purpose } from "./files.ts";
import { type LossFlags, withEnforceablePolicies } from "./policies.ts";
import { Uploads } from "./uploads.ts";

export async function checkFor(
  { client, namespace }: Session,
  manifests: readonly Manifest[],
  flags: ClusterFlags & LossFlags,
  { isRemoval }: Purpose = {},
): Promise<ValidatedManifest[]> {
  const enforceNamespace = flags.namespace !== undefined;
  const validated = await checkManifests(manifests, { client, namespace, enforceNamespace });
  return isRemoval ? validated : withEnforceablePolicies(client, validated, flags);
}

/** Reads and checks the files, and opens the cluster. What is wrong with a file is said even if there is no cluster. */
export async function loadAndValidate(
  flags: ClusterFlags & FileFlags,
  purpose: Purpose = {},
): Promise<{ session: Session; manifests: ValidatedManifest[]; uploads: Uploads }> {
  const uploads = new Uploads();
  const manifests = await loadManifests(flags, { ...purpose, packer: uploads });
  const session = await openSession(flags).catch(async (error: unknown) => {
    await checkManifests(
      manifests.filter(({ apiVersion, kind }) => builtIn(apiVersion, kind)),
      { namespace: DEFAULT_NAMESPACE },
    );
    throw error;
  });
  return { session, uploads, manifests: await checkFor(session, manifests, flags, purpose) };
}
