import pLimit from "p-limit";
import type { Client } from "../../../api/client/client.ts";
import { BUILT_INS } from "../../../api/objects/built-ins.ts";
import { CustomResourceDefinitions } from "../../../api/objects/crd.ts";
import type { Kind } from "../../../api/objects/definition.ts";
import { isDeleting, titleOf } from "../../../api/objects/meta.ts";
import { REMAINING_NAMED } from "../../../api/objects/reasons.ts";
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

/** Asks for the deletion of each. Returns the first few, as KIND/NAME. */
export async function deleteAll(client: Client, contents: readonly GraphNode[]): Promise<string[]> {
  await pLimit(32).map(
    contents.filter(({ object }) => !isDeleting(object)),
    ({ kind, object }) =>
      ignoreErrors(["NotFound", "Conflict"], client.delete(kind, object.metadata)),
  );
  return contents.slice(0, REMAINING_NAMED + 1).map(({ object }) => titleOf(object));
}
