import { type Bytes, lines, skip } from "../../system/bytes.ts";
import { sleep, systemClock } from "../../system/clock.ts";
import { unsafeCast } from "../../system/json.ts";
import type { Ref } from "../objects/meta.ts";
import { hasReason } from "../objects/reasons.ts";
import { Tasks } from "../objects/task.ts";
import { type LogLine, LOGS_PATH } from "../wire/log-filter.ts";
import { pathOf } from "../wire/messages.ts";
import { isApiError } from "../wire/status.ts";
import type { Client } from "./client.ts";

export interface LogQuery {
  attempt?: number;
  previous?: boolean;
  container?: string;
  tailLines?: number;
  follow?: boolean;
  timestamps?: boolean;
  /** Both in RFC 3339. */
  sinceTime?: string;
  untilTime?: string;
  grep?: string;
}

/** Whose output is merged. With `history`, every attempt counts, and tasks that have been replaced. */
export interface LogTarget {
  namespace?: string;
  task?: string;
  release?: string;
  labelSelector?: string;
  history?: boolean;
}

/** The output of many tasks in time order, as far as it has been written. */
export async function* readMergedLogs(
  client: Client,
  query: LogTarget & LogQuery,
  signal: AbortSignal,
): AsyncIterable<LogLine> {
  const request = { method: "GET", path: LOGS_PATH, query: { ...query }, signal } as const;
  for await (const line of lines(await client.transport.bytes(request))) {
    yield unsafeCast<LogLine>(JSON.parse(line));
  }
}

export function readLog(
  client: Client,
  task: Ref,
  query: LogQuery,
  signal: AbortSignal,
): Promise<Bytes> {
  return client.transport.bytes({
    method: "GET",
    path: pathOf(Tasks, task, "log"),
    query: { ...query },
    signal,
  });
}

/** Follows one attempt to its end, carrying on where it was after a server or agent has been away. */
export async function* followLog(
  client: Client,
  task: Ref,
  query: LogQuery & { attempt: number },
  signal: AbortSignal,
): Bytes {
  for (let received = 0, resumed = false; ; resumed = true) {
    try {
      // Where a tail began is not known, so after a break it goes on from the present.
      const fromNow = resumed && query.tailLines !== undefined;
      for await (const chunk of skip(
        await readLog(
          client,
          task,
          { ...query, follow: true, ...(fromNow ? { tailLines: 0 } : {}) },
          signal,
        ),
        fromNow ? 0 : received,
      )) {
        received += chunk.length;
        yield chunk;
      }
      return;
    } catch (error) {
      signal.throwIfAborted();
      if (!isApiError(error, "ServiceUnavailable")) throw error;
      const { attempts = 0, history = [] } =
        (await client.find(Tasks, task, { signal }).catch(() => undefined))?.status ?? {};
      // Its node has gone, and the log with it.
      if (
        attempts >= query.attempt &&
        history.some(
          (each) => each.attempt === query.attempt && hasReason(each, "NodeLost", "NodeDeleted"),
        )
      ) {
        return;
      }
      await sleep(systemClock, 500, signal);
    }
  }
}
