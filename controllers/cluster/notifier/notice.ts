// Decides what is news, from what a Notifier has seen before and the troubles that there are now.

import type { Notification, NotifiedEvent, Seen } from "../../../api/objects/notifier.ts";
import { sha256 } from "../../../system/digest.ts";
import { byText } from "../../../system/json.ts";

export interface Report {
  kind: string;
  name: string;
  cause: string;
  message: string;
}

/** One of a series of things that end well or badly, such as a pipeline's Runs. */
export interface Outcome {
  finishedAt: string;
  name: string;
  failed: boolean;
  report(): Report;
}

export type Trouble = { event: NotifiedEvent; key: string } & (
  | { outcomes: Outcome[] }
  /** A state that lasts. Without a report it is not bad enough to be told of, nor well enough to have ended. */
  | { report: (() => Report) | undefined }
);

const ENDINGS: Record<NotifiedEvent, string> = {
  RunFailed: "has completed",
  ReleaseFailed: "is live",
  CrashLoop: "has stopped crashing",
  NodeLost: "is no longer lost",
  DiskLow: "is no longer short of disk",
  CertificateExpiring: "is no longer about to expire",
  BackupFailed: "is no longer failing",
  ApprovalNeeded: "no longer waits for an approval",
};

const MAX_MESSAGE_LENGTH = 1500;
/** Keeps the status well within the size of an object. */
const MAX_SEEN = 1000;

/** Each failure in a series is news, and the first success after one. A state is news when it begins and ends. */
export function notice(
  known: readonly Seen[],
  troubles: readonly Trouble[],
  {
    since,
    now,
    isGone,
  }: { since: string; now: string; isGone?: (object: Pick<Report, "kind" | "name">) => boolean },
): { seen: Seen[]; news: Notification[] } {
  const before = new Map(known.map((each) => [`${each.event} ${each.key}`, each]));
  const seen: Seen[] = [];
  const news: Notification[] = [];
  const tell = (event: NotifiedEvent, report: Report, resolved?: true): void => {
    const id = sha256(JSON.stringify([event, report.kind, report.name, now])).slice(0, 16);
    news.push({
      ...report,
      message: report.message.slice(0, MAX_MESSAGE_LENGTH),
      event,
      id,
      time: now,
      resolved,
    });
  };
  const tellEnd = (event: NotifiedEvent, { kind, name }: Pick<Report, "kind" | "name">): void =>
    tell(
      event,
      {
        kind,
        name,
        cause: "Resolved",
        message: `${kind.toLowerCase()}/${name} ${isGone?.({ kind, name }) ? "has been deleted" : ENDINGS[event]}`,
      },
      true,
    );

  for (const trouble of troubles.slice(0, MAX_SEEN)) {
    const { event, key } = trouble;
    let state = before.get(`${event} ${key}`);
    before.delete(`${event} ${key}`);
    if ("outcomes" in trouble) {
      for (const outcome of trouble.outcomes.toSorted((a, b) => byText(cursorOf(a), cursorOf(b)))) {
        if (cursorOf(outcome) <= (state?.cursor ?? new Date(since).toISOString())) continue;
        if (!outcome.failed && !state?.open) continue;
        const report = outcome.report();
        if (outcome.failed) tell(event, report);
        else tellEnd(event, report);
        state = {
          event,
          key,
          kind: report.kind,
          name: report.name,
          open: outcome.failed,
          cursor: cursorOf(outcome),
        };
      }
    } else if (state === undefined && trouble.report !== undefined) {
      const report = trouble.report();
      tell(event, report);
      state = { event, key, kind: report.kind, name: report.name, open: true };
    }
    if (state !== undefined) seen.push(state);
  }
  // A series that has gone was deleted, which is not the same as mended.
  for (const ended of before.values()) if (ended.cursor === undefined) tellEnd(ended.event, ended);
  return { seen, news };
}

function cursorOf({ finishedAt, name }: Outcome): string {
  return `${new Date(finishedAt).toISOString()} ${name}`;
}
