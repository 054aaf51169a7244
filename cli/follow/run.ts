import type { Client } from "../../api/client/client.ts";
import type { ApiObject } from "../../api/objects/meta.ts";
import { Label } from "../../api/objects/well-known.ts";
import { awaitRun } from "../apply/outcome.ts";
import { followUntilDone } from "./follow.ts";

/** Shows a Run that has been asked for as `orchctl run` would, and fails if it does. */
export function followRun(
  client: Client,
  pipeline: ApiObject,
  run: string,
  timeoutMs: number | undefined,
  signal: AbortSignal,
): Promise<void> {
  return followUntilDone(
    client,
    {
      selection: { namespace: pipeline.metadata.namespace, labelSelector: `${Label.run}=${run}` },
      attemptsBefore: () => 0,
      waits: [(waiting) => awaitRun(waiting, pipeline, run)],
      endless: false,
      local: false,
      timeoutMs,
    },
    signal,
  );
}
