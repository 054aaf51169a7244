import type { JSX } from "preact";

const TONES = {
  good: /^(Completed|Ready|Succeeded|Healthy|Live|Done|Verified|Placed|Supplied)$/,
  busy: /^(Running|Scheduled|Progressing|Ordering)$/,
  idle: /^(Pending|Skipped|Normal|Replaced|Superseded|Waiting|Unused|None)$/,
  wary: /^(Stopped|Terminating|Cordoned|Warning|AwaitingApproval|NeedsApproval|RolledBack|RollingBack|NoBackup)$/,
};

/** The class that colours a status. There are many ways to fail, and few of anything else. */
export function toneOf(status: string): string {
  return Object.entries(TONES).find(([, statuses]) => statuses.test(status))?.[0] ?? "bad";
}

export function Status({ status }: { status: string }): JSX.Element {
  return <span class={`status ${toneOf(status)}`}>{status}</span>;
}
