// The output of many attempts as one stream in time order, with that of tasks which have been replaced.

import type { Bytes } from "../../../system/bytes.ts";
import { codeOf, messageOf } from "../../../system/errors.ts";
import { Images } from "../../objects/image.ts";
import { matchesLabels } from "../../objects/labels.ts";
import { controllerOf } from "../../objects/meta.ts";
import { isTaskOfRelease, type Release, Releases } from "../../objects/release.ts";
import { displayNameOf, type Task, Tasks } from "../../objects/task.ts";
import { type LogLine, tailOf } from "../../wire/log-filter.ts";
import { mergeLogs, type MergeSource } from "../../wire/log-merge.ts";
import { parseLabelSelector } from "../../wire/selectors.ts";
import { notFound } from "../../wire/status.ts";
import { decodeLog, type TimedLog } from "../../wire/timed-log.ts";
import { requireRight } from "../access/authorize.ts";
import { type Call, countOf, flagOf, type Reply } from "../call.ts";
import type { Authorized, Server } from "../request.ts";
import type { TaskRecord } from "../storage/log-history.ts";
import { attemptOf, type LogSelection, openAttemptLog, selectionOf } from "./logs.ts";

/** A container can print a moment before Docker counts it as started. */
const START_MARGIN_MS = 2000;

type Named = Pick<TaskRecord, "kind" | "metadata">;

interface Source extends MergeSource {
  task: Named;
  attempt: number;
  /** Or, of a task that has gone, when it first printed. Zero if that is not known. */
  startedAt: number;
}

/** With `history`, every attempt that is kept counts. Without it, only each present task's latest. */
export async function mergedLogs({ server, call, user }: Authorized): Promise<Reply> {
  const { cache, logHistory, clock } = server;
  const namespace = call.query.get("namespace") ?? "";
  const name = call.query.get("task") ?? undefined;
  const action = {
    verb: "get",
    group: "orchctl.dev",
    resource: "tasks",
    subresource: "log",
    namespace,
    name,
  };
  requireRight(cache, user, action);
  await cache.sync();
  const selection = await selectionOf(server, call, call.query.get("container") ?? undefined);
  const isWanted = taskTestOf(server, call, namespace);
  const tasks = cache.list(Tasks, namespace).filter(isWanted);
  const present = tasks.flatMap((task) => sourcesOf(server, call, task, selection));

  const { since = 0, until = Infinity } = selection.filter;
  const idOf = ({ task, attempt }: { task: Named; attempt: number }): string =>
    `${task.metadata.uid}.${attempt}`;
  const known = new Set(present.map(idOf));
  const kept = flagOf(call, "history")
    ? await logHistory.find(
        namespace,
        since,
        (log) =>
          log.container === selection.container && !known.has(idOf(log)) && isWanted(log.task),
      )
    : [];
  const past = kept.map((log): Source => ({
    ...log,
    startedAt: log.from,
    open: () =>
      tailOf(() => selection.apply(decodeLog(log.read(), () => clock.date())), selection.tail),
  }));
  const sources = [...past, ...present]
    .filter(({ from }) => from <= until)
    .filter(attemptTestOf(server, call, namespace));
  return { kind: "bytes", type: "application/x-ndjson", content: encode(sources) };
}

function taskTestOf({ cache }: Server, call: Call, namespace: string): (task: Named) => boolean {
  const [name, releaseName] = [call.query.get("task"), call.query.get("release")];
  const labels = parseLabelSelector(call.query.get("labelSelector") ?? "");
  const release =
    releaseName === null ? undefined : cache.get(Releases, { namespace, name: releaseName });
  if (releaseName !== null && release === undefined) throw notFound(Releases.plural, releaseName);
  return (task) =>
    task.metadata.name === (name ?? task.metadata.name) &&
    matchesLabels(labels, task.metadata.labels) &&
    (release === undefined || isTaskOfRelease(release, task));
}

/** Releases share one-shots and revisions. An attempt is of the last that began before it. */
function attemptTestOf(
  { cache }: Server,
  call: Call,
  namespace: string,
): (source: Source) => boolean {
  const release = cache.get(Releases, { namespace, name: call.query.get("release") ?? "" });
  if (release === undefined) return () => true;
  const startOf = ({ metadata, status }: Release): number =>
    Date.parse(status.startedAt ?? metadata.creationTimestamp);
  const later = cache
    .list(Releases, namespace)
    .filter((other) => startOf(other) > startOf(release));
  return ({ task, startedAt }) => {
    if (startedAt === 0 || controllerOf(task)?.kind === Images.kind) return true;
    const beganBefore = (each: Release): boolean => startOf(each) <= startedAt;
    return (
      beganBefore(release) &&
      !later.some((other) => beganBefore(other) && isTaskOfRelease(other, task))
    );
  };
}

function sourcesOf(server: Server, call: Call, task: Task, selection: LogSelection): Source[] {
  const { attempts = 0, history = [] } = task.status;
  const { container, filter } = selection;
  const containers = [...(task.spec.initContainers ?? []), ...(task.spec.sidecars ?? [])];
  if (container !== undefined && !containers.some(({ name }) => name === container)) return [];
  const numbers = flagOf(call, "history")
    ? [...history.map(({ attempt }) => attempt), attempts]
    : [countOf(call, "attempt") ?? attempts - Number(flagOf(call, "previous"))];
  return Array.from(new Set(numbers)).flatMap((attempt) => {
    const { startedAt, finishedAt, nodeName } = attemptOf(task, attempt) ?? {};
    if (nodeName === undefined || (startedAt ?? container) === undefined) return [];
    if (finishedAt !== undefined && Date.parse(finishedAt) + 60_000 < (filter.since ?? 0)) {
      return [];
    }
    const from = startedAt && !container ? Date.parse(startedAt) - START_MARGIN_MS : 0;
    async function* open(): TimedLog {
      yield* await openAttemptLog(
        server,
        task,
        attempt,
        { ...selection, follow: false },
        call.scope.signal,
      );
    }
    return [{ task, attempt, from, startedAt: from && from + START_MARGIN_MS, open }];
  });
}

/** A log that cannot be read, as on a node that is down, costs only its own lines. */
async function* encode(sources: readonly Source[]): Bytes {
  const failures: LogLine[] = [];
  const guarded = sources.map(({ task, attempt, from, open }) => ({
    fields: { task: task.metadata.name, attempt, displayName: displayNameOf(task) },
    from,
    async *open(): TimedLog {
      try {
        yield* open();
      } catch (error) {
        // It was trimmed just now.
        if (codeOf(error) === "ENOENT") return;
        failures.push({ task: task.metadata.name, attempt, error: messageOf(error) });
      }
    },
  }));
  const asJson = (lines: readonly LogLine[]): Buffer =>
    Buffer.from(lines.map((line) => `${JSON.stringify(line)}\n`).join(""));
  for await (const batch of mergeLogs(guarded)) {
    yield asJson(
      batch.map(({ source, line }) => ({
        time: new Date(line.time).toISOString(),
        ...source.fields,
        text: line.data.toString().replace(/\n$/, ""),
      })),
    );
  }
  if (failures.length > 0) yield asJson(failures);
}
