// A namespace's content: image layers and uploaded files, each a blob that is named by its digest.

import { stringsIn } from "../../../system/json.ts";
import { Namespaces } from "../../objects/namespace.ts";
import { notFound } from "../../wire/status.ts";
import type { Core } from "../core.ts";
import type { BlobId } from "./blobs.ts";

/** Content that nothing names yet may be on its way into an object. */
const UNNAMED_MS = 60 * 60_000;

export function contentIdOf(
  { cache }: Core,
  namespace: string | undefined,
  digest: string,
): BlobId {
  const owner = cache.get(Namespaces, { name: namespace ?? "" });
  if (owner === undefined) throw notFound(Namespaces.plural, namespace ?? "");
  return { ownerUid: owner.metadata.uid, shelf: "content", name: digest };
}

/** Those that the namespace lacks. The others are then safe from the sweep for a while. */
export async function missingContent(
  core: Core,
  namespace: string | undefined,
  digests: readonly string[],
): Promise<string[]> {
  const missing: string[] = [];
  for (const digest of new Set(digests)) {
    const isThere = await core.blobs.touch(contentIdOf(core, namespace, digest), core.clock.date());
    if (!isThere) missing.push(digest);
  }
  return missing;
}

/** Whatever names a digest, in any field, keeps its content. So no kind has to say where it has them. */
export async function sweepContent({
  cache,
  blobs,
  clock,
}: Pick<Core, "cache" | "blobs" | "clock">): Promise<void> {
  for (const { metadata } of cache.list(Namespaces)) {
    const shelf = { ownerUid: metadata.uid, shelf: "content" } as const;
    const unnamed = new Set((await blobs.list(shelf)).map(({ name }) => name));
    if (unnamed.size === 0) continue;
    for (const [, objects] of cache.resources()) {
      for (const object of objects.values()) {
        if (object.metadata.namespace !== metadata.name) continue;
        for (const text of stringsIn(object)) unnamed.delete(text);
      }
    }
    // Listed again, since one may have been asked for meanwhile.
    for (const { name, touchedAt } of unnamed.size === 0 ? [] : await blobs.list(shelf)) {
      if (unnamed.has(name) && clock.date() - touchedAt > UNNAMED_MS) {
        await blobs.remove({ ...shelf, name });
      }
    }
  }
}
