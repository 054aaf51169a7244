import { unsafeCast } from "../../../system/json.ts";
import { type ApiObject, controllerOf, titleOf } from "../../objects/meta.ts";
import { isKind } from "../../objects/definition.ts";
import { byNumber, type Release, releaseName, Releases } from "../../objects/release.ts";
import { hasFinished, type Task } from "../../objects/task.ts";
import { Annotation } from "../../objects/well-known.ts";
import { isOneShot } from "../../objects/workloads.ts";
import type { Explanation } from "../explanation.ts";
import { type Finding, healthy, progressing, unhealthy } from "../finding.ts";
import { ClusterSnapshot } from "../snapshot.ts";

export function examineRelease(release: Release, snapshot: ClusterSnapshot): Finding {
  const { phase, reason = phase, message = "", previous } = release.status;
  const { project } = release.spec;
  switch (phase) {
    case "Pending": {
      const ahead = snapshot
        .all(Releases)
        .filter((other) => other.spec.project === project && other.status.phase === "Progressing");
      return progressing(
        "Queued",
        message || "has not begun yet",
        ahead.map((to) => ({ to })),
      );
    }
    case "Progressing":
      return progressing(
        phase,
        `is at: ${message}`,
        subjectsOfSteps(release, snapshot).map((to) => ({ to })),
      );
    case "Live": {
      const related = release.spec.objects.flatMap((object) =>
        isOneShot(object) ? [] : (snapshot.named(titleOf(object)) ?? []),
      );
      return {
        ...healthy(phase, message ? `is live: ${message}` : "is live"),
        related: related.map((to) => ({ to, message: "is live" })),
      };
    }
    case "Superseded":
      return healthy(phase, `is no longer live: ${message}`);
    default: {
      const cause = causeOfRelease(release);
      const earlier = previous === undefined ? "" : releaseName(project, previous);
      const outcome = {
        RollingBack: `failed, and is going back to ${earlier}`,
        RolledBack: `failed, and went back to ${earlier}`,
        Failed: "failed",
      }[phase];
      // The commands in its advice are about tasks that have gone since, or would act outside a Release.
      const advice = (cause?.next ?? []).filter(({ command }) => command === undefined);
      return {
        ...unhealthy(reason, `${outcome}: ${message}`, ...advice, {
          text: "Mend the cause, and deploy again.",
        }),
        details: cause?.details.filter(() => phase === "Failed"),
        log: cause?.log?.lines && cause.log,
      };
    }
  }
}

/** What `why` said when the Release failed. */
export function causeOfRelease({ status }: Release): Explanation | undefined {
  return unsafeCast<Explanation | undefined>(status.cause);
}

/** The objects that its running steps wait for. */
export function subjectsOfSteps(release: Release, snapshot: ClusterSnapshot): ApiObject[] {
  const running = (release.status.steps ?? []).filter(({ state }) => state === "Running");
  return [
    ...snapshot.tasksOf(release).filter((task) => !hasFinished(task)),
    ...running.flatMap(({ role, subject = "" }) =>
      role === "Pull" ? [] : (snapshot.named(subject) ?? []),
    ),
  ];
}

/** A failure that left the live Release running is history after this long. */
const NEWS_MS = 3_600_000;

/** Whether it is a project's latest, and is going or has lately failed. A live one's workloads speak for it. */
export function isNews({ spec, status }: Release, snapshot: ClusterSnapshot): boolean {
  const isLatest = !snapshot
    .all(Releases)
    .some((other) => other.spec.project === spec.project && other.spec.number > spec.number);
  const isOld =
    status.finishedAt !== undefined && snapshot.now - Date.parse(status.finishedAt) > NEWS_MS;
  return isLatest && status.phase !== "Live" && !(isOld && status.previous !== undefined);
}

/** Whether it is a one-shot that last ran for a Release that has failed, which reports on it. */
export function isOfFailedRelease(task: Task, snapshot: ClusterSnapshot): boolean {
  const uid = task.metadata.annotations?.[Annotation.restart];
  return (
    isOneShot(task) &&
    snapshot
      .all(Releases)
      .some(({ metadata, status }) => metadata.uid === uid && status.cause !== undefined)
  );
}

/** The Run and commit that a Release, or what it last changed of a workload, came from. */
export function originOf(object: ApiObject, snapshot: ClusterSnapshot): string | undefined {
  const owner = controllerOf(object);
  const title = titleOf(owner === undefined ? object : { kind: owner.kind, metadata: owner });
  const release = isKind(Releases, object)
    ? object
    : snapshot
        .all(Releases)
        .filter(
          ({ status }) =>
            ["Progressing", "Live", "Superseded"].includes(status.phase) &&
            status.changed?.includes(title),
        )
        .toSorted(byNumber)
        .at(-1);
  if (release?.spec.origin === undefined) return undefined;
  const { run, commit } = release.spec.origin;
  const made = `${titleOf(release)} was made by run/${run}${commit ? `, from commit ${commit}` : ""}.`;
  return release === object ? made : `${title} comes from ${titleOf(release)}. ${made}`;
}
