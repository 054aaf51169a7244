import { type Routed, ROUTED_PATH } from "../wire/node-calls.ts";
import { ignoreErrors } from "../wire/status.ts";
import { Client } from "./client.ts";

/**
 * Resolves once the namespace's ready tasks can be reached through their Services, as far as the server can tell,
 * with the names of the nodes that have not confirmed it.
 */
export async function awaitRouted(
  client: Client,
  namespace: string | undefined,
  signal: AbortSignal,
  { everywhere }: { everywhere?: boolean } = {},
): Promise<string[]> {
  // A server of an earlier release has no such route.
  const answer = await ignoreErrors(
    ["NotFound", "Forbidden"],
    client.request<Routed>({
      method: "GET",
      path: ROUTED_PATH,
      query: { namespace, everywhere },
      signal,
    }),
  );
  return answer?.behind ?? [];
}
