import pLimit from "p-limit";
import type { Client } from "../../../api/client/client.ts";
import { BUILT_INS } from "../../../api/objects/built-ins.ts";
import { CustomResourceDefinitions } from "../../../api/objects/crd.ts";
import type { Kind } from "../../../api/objects/definition.ts";
import { isDeleting } from "../../../api/objects/meta.ts";
import { ignoreErrors } from "../../../api/wire/status.ts";
import { type GraphNode, kindOf } from "./owner-graph.ts";

// These read from the server and not from a cache, because "nothing is left" has to be certain.

export async function allKinds(client: Client): Promise<Kind[]> {
  const { items } = await client.list(CustomResourceDefinitions);
  return [...BUILT_INS, ...items.flatMap((crd) => kindOf(crd) ?? [])];
}

export async function listAll(
  client: Client,
  kinds: readonly Kind[],
  namespace: string | undefined,
): Promise<GraphNode[]> {
  const lists = await pLimit(4).map(
    kinds.filter((kind) => kind.namespaced || namespace === undefined),
    async (kind) => {
      const list = await ignoreErrors(["NotFound"], client.list(kind, { namespace }));
      return (list?.items ?? []).map((object) => ({ kind, object }));
    },
  );
  return lists.flat();
}

/** Asks for the deletion of each. Returns what it waits for, or undefined if there were none. */
export async function deleteAll(
  client: Client,
  contents: readonly GraphNode[],
): Promise<string | undefined> {
  await pLimit(32).map(
    contents.filter(({ object }) => !isDeleting(object)),
    ({ kind, object }) =>
      ignoreErrors(["NotFound", "Conflict"], client.delete(kind, object.metadata)),
  );
  const names = contents
    .slice(0, 3)
    .map(({ kind, object }) => `${kind.kind.toLowerCase()}/${object.metadata.name}`);
  return contents.length === 0
    ? undefined
    : `waits for ${names.join(", ")}${contents.length > 3 ? " and more" : ""} to be deleted`;
}
