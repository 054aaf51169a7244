import { Events } from "../../api/objects/event.ts";
import type { ApiObject } from "../../api/objects/meta.ts";
import { DEFAULT_NAMESPACE } from "../../api/objects/well-known.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { timestamp } from "../../system/clock.ts";
import { sha256 } from "../../system/digest.ts";
import { messageOf } from "../../system/errors.ts";
import type { Context } from "./context.ts";

export interface EventInput {
  type: "Normal" | "Warning";
  reason: string;
  message: string;
}

/** Records an Event, or counts one more of an identical one. It never rejects: nothing depends on it. */
export async function recordEvent(
  { client, clock, log }: Context,
  source: { component: string; host?: string },
  about: ApiObject,
  input: EventInput,
): Promise<void> {
  const {
    apiVersion,
    kind,
    metadata: { name, namespace, uid },
  } = about;
  const digest = sha256(JSON.stringify([uid, source, input])).slice(0, 12);
  const metadata = {
    name: `${name.slice(0, 200)}.${digest}`,
    namespace: namespace ?? DEFAULT_NAMESPACE,
  };
  const now = timestamp(clock);
  try {
    const draft = {
      metadata,
      involvedObject: { apiVersion, kind, name, namespace, uid },
      ...input,
      source,
      count: 1,
      firstTimestamp: now,
      lastTimestamp: now,
    };
    if (await ignoreErrors(["AlreadyExists"], client.create(Events, draft))) return;
    const earlier = await client.get(Events, metadata);
    await client.update(Events, {
      ...earlier,
      count: (earlier.count ?? 1) + 1,
      lastTimestamp: now,
    });
  } catch (error) {
    log.debug(
      { object: name, reason: input.reason, error: messageOf(error) },
      "could not record an event",
    );
  }
}
