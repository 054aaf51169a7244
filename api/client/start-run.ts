import type { ApiObject } from "../objects/meta.ts";
import { Pipelines, type RunRequest } from "../objects/pipeline.ts";
import { pathOf } from "../wire/messages.ts";
import { Client } from "./client.ts";

/** Asks for a Run, and returns its name. */
export async function startRun(
  client: Client,
  pipeline: ApiObject,
  request: Omit<RunRequest, "number" | "trigger">,
): Promise<string> {
  return (
    await client.request<{ run: string }>({
      method: "POST",
      path: pathOf(Pipelines, pipeline.metadata, "start"),
      body: request,
    })
  ).run;
}
