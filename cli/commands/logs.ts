import { type Command, Option } from "commander";
import type { Client, Selection } from "../../api/client/client.ts";
import { followLog, type LogQuery, type LogTarget, readLog } from "../../api/client/logs.ts";
import { causeOfRelease } from "../../api/diagnosis/causes/release.ts";
import { isKind } from "../../api/objects/definition.ts";
import type { ApiObject } from "../../api/objects/meta.ts";
import { isOver, type Release, Releases } from "../../api/objects/release.ts";
import { hasFinished, type Task, Tasks } from "../../api/objects/task.ts";
import { isApiError } from "../../api/wire/status.ts";
import type { Bytes } from "../../system/bytes.ts";
import { deliver } from "../../system/streams.ts";
import { badUsage, failure, interruption } from "../exit.ts";
import { type ClusterFlags, moment, wholeNumber, withNamespace } from "../flags.ts";
import { followMany, printMany } from "../follow/many-logs.ts";
import { printMerged } from "../follow/merged-logs.ts";
import { watchRelease } from "../follow/release.ts";
import { findOne, parseTargets } from "../kinds.ts";
import { note, print } from "../output/terminal.ts";
import { openSession, type Session } from "../session.ts";
import { requireTasksSelector } from "../tasks-of.ts";
import { awaitObject } from "../watching.ts";

interface Flags extends ClusterFlags {
  follow?: boolean;
  tail?: number;
  previous?: boolean;
  attempt?: number;
  container?: string;
  selector?: string;
  timestamps?: boolean;
  since?: string;
  until?: string;
  grep?: string;
}

export function define(command: Command): void {
  withNamespace(command)
    .argument(
      "[target...]",
      "a task's name, or run/NAME, pipeline/NAME, release/NAME, deployment/NAME or daemonset/NAME",
    )
    .option("-f, --follow", "keep printing, through restarts, until it has finished")
    .option("--tail <lines>", "only the last lines", (value) =>
      value === "-1" ? Infinity : wholeNumber(value),
    )
    .addOption(
      new Option("-p, --previous", "the attempt before the latest").conflicts([
        "attempt",
        "follow",
      ]),
    )
    .option("--attempt <number>", "that attempt", wholeNumber)
    .option("-c, --container <name>", "an init container or sidecar")
    .option("-l, --selector <labels>", "the tasks with these labels")
    .option("--timestamps", "put its time before each line")
    .option(
      "--since <time>",
      "only from this time on, or from this long ago; earlier attempts and replaced tasks count too",
      moment,
    )
    .addOption(
      new Option("--until <time>", "only up to this time, or up to this long ago")
        .argParser(moment)
        .conflicts("follow"),
    )
    .option(
      "--grep <pattern>",
      "only the lines that match this regular expression; (?i) ignores case",
    )
    .action(logs);
}

async function logs(args: string[], flags: Flags): Promise<void> {
  if ((args.length === 0) === (flags.selector === undefined)) {
    throw badUsage("name a task or a run, or give -l");
  }
  const session = await openSession(flags);
  const { client, namespace } = session;
  const signal = interruption();
  const query = queryOf(flags);
  const history =
    (flags.since ?? flags.until) !== undefined && flags.attempt === undefined && !flags.previous;
  const object =
    flags.selector === undefined ? await findTarget(session, args, history) : undefined;
  if (object !== undefined && "task" in object) {
    const printed = await printMerged(client, { ...query, ...object, history }, signal);
    if (printed.size === 0) {
      throw failure(`there is no task ${object.task}, and no output of one in that time`);
    }
    return;
  }
  if (object !== undefined && isKind(Tasks, object)) {
    if (flags.follow) return followOne(client, object, query, signal);
    if (!history) return copy(await readLog(client, object.metadata, query, signal));
    await printMerged(client, { ...query, namespace, task: object.metadata.name, history }, signal);
    return;
  }
  if (object !== undefined && isKind(Releases, object)) {
    return logsOfRelease(client, object, query, flags.follow === true, signal);
  }

  const selection =
    object === undefined
      ? { namespace, labelSelector: flags.selector }
      : requireTasksSelector(object);
  return logsOfMany(client, { owner: object, selection, query, history }, flags, signal);
}

async function logsOfMany(
  client: Client,
  {
    history,
    ...many
  }: { owner?: ApiObject; selection: Selection; query: LogQuery; history: boolean },
  flags: Flags,
  signal: AbortSignal,
): Promise<void> {
  const { selection, query } = many;
  const isMerged =
    (flags.timestamps ?? flags.since ?? flags.until ?? flags.grep) !== undefined &&
    !(flags.follow && query.tailLines !== undefined);
  const printed = isMerged
    ? await printMerged(client, { ...query, ...selection, history }, signal)
    : undefined;
  if (flags.follow) return followMany(client, { ...many, printed }, signal);
  if (!isMerged) {
    await printMany(client, (await client.list(Tasks, selection)).items, query, signal);
  }
}

function queryOf({
  attempt,
  previous,
  container,
  tail,
  timestamps,
  since,
  until,
  grep,
}: Flags): LogQuery {
  if (since !== undefined && until !== undefined && since > until) {
    throw badUsage("--since is later than --until");
  }
  const tailLines = tail === Infinity ? undefined : tail;
  return {
    attempt,
    previous,
    container,
    tailLines,
    timestamps,
    sinceTime: since,
    untilTime: until,
    grep,
  };
}

/** With `history`, a task that has been replaced can still be named. */
async function findTarget(
  session: Session,
  args: string[],
  history: boolean,
): Promise<ApiObject | (LogTarget & { task: string })> {
  try {
    return (await findOne(session, args, Tasks)).object;
  } catch (error) {
    const [wanted] = await parseTargets(session.client, args, {}, Tasks);
    const task = wanted?.kind.kind === Tasks.kind ? wanted.name : undefined;
    if (!history || task === undefined || !isApiError(error, "NotFound")) throw error;
    return { namespace: session.namespace, task };
  }
}

async function copy(output: Bytes): Promise<void> {
  for await (const chunk of output) await deliver(process.stdout, chunk);
}

async function followOne(
  client: Client,
  { metadata, status }: Task,
  query: LogQuery,
  signal: AbortSignal,
): Promise<void> {
  const first = query.attempt ?? Math.max(1, status.attempts ?? 0);
  for (let attempt = first; attempt <= (query.attempt ?? Infinity); attempt++) {
    const begins = (task: Task | undefined): boolean | undefined => {
      if (task?.metadata.uid !== metadata.uid) return false;
      return (task.status.attempts ?? 0) >= attempt || (hasFinished(task) ? false : undefined);
    };
    if (!(await awaitObject(client, Tasks, metadata, begins, signal))) return;
    if (attempt > first) note(`Attempt ${attempt}:`);
    await copy(
      followLog(
        client,
        metadata,
        { ...query, attempt, tailLines: attempt === first ? query.tailLines : undefined },
        signal,
      ),
    );
  }
}

async function logsOfRelease(
  client: Client,
  release: Release,
  query: LogQuery,
  follow: boolean,
  signal: AbortSignal,
): Promise<void> {
  if (follow && !isOver(release)) {
    await watchRelease(
      client,
      release,
      { query, output: process.stdout, shows: () => true },
      signal,
    );
    return;
  }
  const { namespace, name } = release.metadata;
  const history = query.attempt === undefined && !query.previous;
  const printed = await printMerged(
    client,
    { ...query, namespace, release: name, history },
    signal,
  );
  // Once the log of the task that failed is no longer kept, its last lines still are.
  const { task, attempt, lines = [] } = causeOfRelease(release)?.log ?? {};
  const isFiltered = (query.sinceTime ?? query.untilTime ?? query.grep) !== undefined;
  if (!isFiltered && !printed.has(`${task} ${attempt}`)) {
    for (const line of lines) print(`[${task}] ${line}`);
  }
}
