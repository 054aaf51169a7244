import { Client } from "../../api/client/client.ts";
import type { LogQuery } from "../../api/client/logs.ts";
import { diagnose } from "../../api/diagnosis/diagnose.ts";
import { ClusterSnapshot } from "../../api/diagnosis/snapshot.ts";
import { titleOf } from "../../api/objects/meta.ts";
import {
  isOver,
  isTaskOfRelease,
  type Release,
  releaseName,
  Releases,
  type ReleaseStep,
} from "../../api/objects/release.ts";
import { isCurrent, type Task, Tasks } from "../../api/objects/task.ts";
import { formatDuration } from "../../api/schema/units.ts";
import { nameSelector } from "../../api/wire/selectors.ts";
import { interruptible, withBackground } from "../../system/lifetime.ts";
import { describeOutcome, outcomeOfRelease } from "../apply/outcome.ts";
import { failure } from "../exit.ts";
import { ExplanationText } from "../output/explanation.ts";
import { note, print } from "../output/terminal.ts";
import { informerFor } from "../watching.ts";
import { printUrls } from "./urls.ts";
import { LogMerger } from "./log-merger.ts";

interface WatchOptions {
  query?: LogQuery;
  output: NodeJS.WriteStream;
  /** Which of its tasks' output is streamed. */
  shows(task: Task): boolean;
  changed?(release: Release, before: Release | undefined): void;
}

/** Streams the output of a Release's tasks until it has ended, and returns it as it then is. */
export function watchRelease(
  client: Client,
  { metadata }: Release,
  options: WatchOptions,
  signal: AbortSignal,
): Promise<Release> {
  const { namespace, name, uid } = metadata;
  const releases = informerFor(client, Releases, { namespace, fieldSelector: nameSelector(name) });
  const tasks = informerFor(client, Tasks, { namespace });
  return withBackground(
    [(stop) => releases.run(stop), (stop) => tasks.run(stop)],
    signal,
    async (stop) => {
      const merger = new LogMerger(client, options.query ?? {}, stop, options.output);
      const observe = (task: Task | undefined): void => {
        const release = releases.get(metadata);
        if (
          !task ||
          !release ||
          !isCurrent(task) ||
          !isTaskOfRelease(release, task) ||
          !options.shows(task)
        ) {
          return;
        }
        // A one-shot keeps its name from Release to Release, and its attempts go on counting.
        const { attempts = 0, retriesUsed = 0, startedAt } = task.status;
        if (startedAt !== undefined) merger.observe(task, Math.max(0, attempts - retriesUsed - 1));
      };
      tasks.onChange(observe);
      releases.onChange((release, before) => {
        if (release !== undefined) options.changed?.(release, before);
        for (const task of tasks.list()) observe(task);
      });
      const hasEnded = (release: Release | undefined): boolean =>
        release?.metadata.uid !== uid || isOver(release);
      await releases.until(() => hasEnded(releases.get(metadata)), stop);
      await interruptible(merger.flushed(), stop);
      const ended = releases.get(metadata);
      if (ended?.metadata.uid !== uid) throw failure(`release/${name} was deleted`);
      return ended;
    },
  );
}

/** Shows a Release's steps as they go, prints its URLs, and fails unless it goes live. */
export async function followRelease(
  client: Client,
  release: Release,
  signal: AbortSignal,
  onFailure?: (message: string) => void,
): Promise<void> {
  const shows = ({ spec, metadata }: Task): boolean =>
    spec.imageJob?.build !== undefined ||
    (metadata.ownerReferences === undefined && spec.restartPolicy !== "Always");
  let ended: Release;
  try {
    ended = await watchRelease(
      client,
      release,
      { output: process.stderr, shows, changed: narrate },
      signal,
    );
  } finally {
    if (signal.aborted) {
      note(`It carries on in the cluster. \`orchctl stop ${titleOf(release)}\` undoes it.`);
    }
  }
  const outcome = outcomeOfRelease(ended);
  print(describeOutcome(outcome));
  if (outcome.ok) return printUrls(client, ended);
  onFailure?.(describeOutcome(outcome));
  const explanation = diagnose(ended, new ClusterSnapshot([], Date.now()));
  process.stderr.write(`\n${new ExplanationText(process.stderr).full(explanation)}\n`);
  throw failure();
}

/** The others take no time, and say nothing that a user would want to know. */
const NARRATED = new Set<ReleaseStep["role"]>([
  "Build",
  "Pull",
  "OneShot",
  "Service",
  "Verify",
  "Store",
]);

function narrate({ status, spec }: Release, before: Release | undefined): void {
  if (
    status.phase === "Pending" &&
    status.reason === "Queued" &&
    status.message !== before?.status.message
  ) {
    note(`It ${status.message}.`);
  }
  const earlier = new Map(before?.status.steps?.map(({ name, state }) => [name, state]));
  for (const { name, role, state, startedAt = "", finishedAt = "" } of status.steps ?? []) {
    if (!NARRATED.has(role) || state === earlier.get(name)) continue;
    if (state === "Running") note(`${name} ...`);
    if (state === "Done") {
      note(`${name}: done in ${formatDuration(Date.parse(finishedAt) - Date.parse(startedAt))}`);
    }
    if (state === "Failed") note(`${name}: failed`);
  }
  if (status.phase === "RollingBack" && before?.status.phase !== "RollingBack") {
    note(`Going back to ${releaseName(spec.project, status.previous ?? 0)} ...`);
  }
}
