// When the store goes back in time under a running server, people may still look and mend. But
// nodes and loops are turned away, since they would stop and delete whatever the store now lacks.

import { ApiError } from "../../wire/status.ts";
import type { Core } from "../core.ts";

export function lostWritesError({ mark }: Core): ApiError {
  return new ApiError(
    "ServiceUnavailable",
    `the store has lost writes, or been replaced, so this server leaves all tasks as they are. ${mark?.remedy ?? ""}`,
  );
}

/** Keeps the mark level with the store, until the store falls behind it. */
export function guardAgainstLostWrites(core: Core): void {
  const { cache, mark, watchers, log } = core;
  cache.listeners.add({
    reloaded: () => {},
    changed: ({ revision, after }) => {
      if (after !== undefined && !cache.lostWrites) mark?.advance(revision);
    },
    invalidated: () => {
      const error = lostWritesError(core);
      mark?.noteLostWrites();
      watchers.stopAll(error);
      log.error({}, error.message);
    },
  });
}
