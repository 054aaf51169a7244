// One attempt's log: read from the blob store or from its node, and saved by that node once it has ended.

import { type Bytes, capped } from "../../../system/bytes.ts";
import { codeOf } from "../../../system/errors.ts";
import { type Task, Tasks } from "../../objects/task.ts";
import type { EndedAttempt } from "../../objects/task/status.ts";
import { type ApplyFilter, compileFilter, type LogFilter, tailOf } from "../../wire/log-filter.ts";
import { ApiError, ignoreErrors, isApiError } from "../../wire/status.ts";
import { decodeLog, stampedTextOf, textOf, type TimedLog } from "../../wire/timed-log.ts";
import { type Call, countOf, flagOf } from "../call.ts";
import type { Handler, Server } from "../request.ts";
import { latest } from "../resources/reads.ts";
import { success } from "../resources/verbs.ts";
import type { BlobId, Blobs } from "../storage/blobs.ts";
import { hasHistory, recordOf } from "../storage/log-history.ts";
import { containerOf } from "./streams.ts";

/** Agents cut logs at 24 MiB, but the times of very short lines come to more than their text. */
const MAX_LOG_BYTES = 256 * 2 ** 20;

export interface LogSelection {
  container: string | undefined;
  tail: number | undefined;
  follow: boolean;
  filter: LogFilter;
  apply: ApplyFilter;
}

export async function selectionOf(
  { clock }: Server,
  call: Call,
  container: string | undefined,
): Promise<LogSelection> {
  const seconds = countOf(call, "sinceSeconds");
  const filter = {
    since: seconds === undefined ? timeOf(call, "sinceTime") : clock.date() - seconds * 1000,
    until: timeOf(call, "untilTime"),
    grep: call.query.get("grep") ?? undefined,
  };
  const apply = await compileFilter(filter);
  return {
    container,
    tail: countOf(call, "tailLines"),
    follow: flagOf(call, "follow"),
    filter,
    apply,
  };
}

function timeOf(call: Call, name: string): number | undefined {
  const text = call.query.get(name);
  if (text === null) return undefined;
  const time = Date.parse(text);
  if (Number.isNaN(time)) throw new ApiError("BadRequest", `${name} must be a time in RFC 3339`);
  return time;
}

function logId({ metadata }: Task, attempt: number, container: string | undefined): BlobId {
  const name = container === undefined ? String(attempt) : `${attempt}.${container}`;
  return { ownerUid: metadata.uid, shelf: "logs", name };
}

/** Where and when it ran, as far as the task still says. */
export function attemptOf({ status }: Task, attempt: number): Partial<EndedAttempt> | undefined {
  const ended = status.history?.find((each) => each.attempt === attempt);
  const { nodeName, startedAt } = status;
  return ended ?? (attempt === status.attempts ? { nodeName, startedAt } : undefined);
}

/** The saved log if there is one, and otherwise the node's. */
export async function openAttemptLog(
  { blobs, hub, clock }: Server,
  task: Task,
  attempt: number,
  { container, tail, follow, filter, apply }: LogSelection,
  signal: AbortSignal,
): Promise<TimedLog> {
  const id = logId(task, attempt, container);
  const { nodeName, finishedAt } = attemptOf(task, attempt) ?? {};
  // A line with no time counts as written at the last moment possible, so `since` hides none.
  const decode = (content: Bytes): TimedLog =>
    apply(decodeLog(content, () => (finishedAt ? Date.parse(finishedAt) : clock.date())));
  const saved = async (): Promise<TimedLog | undefined> =>
    (await blobs.size(id)) === undefined ? undefined : tailOf(() => decode(blobs.read(id)), tail);

  // A running task's output can be read while the blob store is down.
  const log = await ignoreErrors(finishedAt ? [] : ["ServiceUnavailable"], saved());
  if (log !== undefined) return log;
  try {
    if (nodeName === undefined) {
      const message = `the log of attempt ${attempt} of task ${task.metadata.name} is no longer kept`;
      throw new ApiError("NotFound", message);
    }
    const { uid } = task.metadata;
    const call = {
      call: "log",
      uid,
      attempt,
      container,
      tail,
      follow,
      timed: true,
      filter,
    } as const;
    return decode((await hub.open(nodeName, call, signal)).end());
  } catch (error) {
    // The node may have handed it over in the meantime.
    const handedOver = isApiError(error, "NotFound") ? await saved() : undefined;
    if (handedOver === undefined) throw error;
    return handedOver;
  }
}

export const getLog: Handler = async ({ server, call, ref }) => {
  const task = await latest(server, Tasks, ref);
  const { attempts = 0, phase } = task.status;
  const attempt = countOf(call, "attempt") ?? attempts - Number(flagOf(call, "previous"));
  if (attempt < 1 || attempt > attempts) {
    const why =
      attempts === 0
        ? `has not started: it is ${phase}`
        : `has no attempt ${attempt}: it has had ${attempts}`;
    throw new ApiError("BadRequest", `task ${ref.name} ${why}`);
  }
  const selection = await selectionOf(server, call, containerOf(call, task));
  const log = await openAttemptLog(server, task, attempt, selection, call.scope.signal);
  const content = flagOf(call, "timestamps") ? stampedTextOf(log) : textOf(log);
  return { kind: "bytes", type: "text/plain; charset=utf-8", content };
};

/** Takes an ended attempt's log from the node that ran it, also if the task has just been replaced. */
export const putLog: Handler = async ({ server, call, user, ref }) => {
  const { blobs, cache, logHistory } = server;
  const uid = call.query.get("uid") ?? "";
  const attempt = countOf(call, "attempt") ?? 0;
  const tooLarge = (): Error =>
    new ApiError("RequestEntityTooLarge", "a saved log has a limit of 256 MiB");
  const content = capped(call.bytes(), MAX_LOG_BYTES, tooLarge);
  const container = call.query.get("container") || undefined;
  const past = { attempt, container, from: countOf(call, "from") ?? 0 };
  const unknown = new ApiError("NotFound", `task ${ref.name} has no such attempt on this node`);

  await cache.sync();
  const task = cache.get(Tasks, ref);
  if (task?.metadata.uid !== uid) {
    const deleted = logHistory.deletedTask(uid);
    if (!deleted?.nodes.some((node) => node === (user.node ?? node))) throw unknown;
    await logHistory.keep({ ...past, task: deleted }, content);
    return success({});
  }

  const ranOn = attemptOf(task, attempt)?.nodeName;
  if (ranOn === undefined || ranOn !== (user.node ?? ranOn)) throw unknown;
  const id = logId(task, attempt, containerOf(call, task));
  try {
    await blobs.put(id, content);
    if (hasHistory(task)) await logHistory.keep({ ...past, task: recordOf(task) }, blobs.read(id));
  } catch (error) {
    // The task was deleted meanwhile, and its blobs with it. The next try takes the way above.
    if (codeOf(error) === "ENOENT") {
      throw new ApiError("Conflict", `task ${ref.name} has just gone`);
    }
    throw error;
  }
  await removeOlderLogs(blobs, id, task.status.history?.[0]?.attempt ?? 0);
  return success({});
};

/** A task's status keeps its latest attempts, and their logs stay as long. */
async function removeOlderLogs(blobs: Blobs, id: BlobId, oldest: number): Promise<void> {
  for (const { name } of oldest > 1 ? await blobs.list(id) : []) {
    if (Number.parseInt(name, 10) < oldest) await blobs.remove({ ...id, name });
  }
}
